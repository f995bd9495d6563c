"""What the sampler asks of a policy that this library did not make."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torch_cvar.interface import Environments


class Situation(NamedTuple):
    """One step of the episodes that are under way, with a row for each."""

    observations: Callable[[], Sequence[Any]]  # As the environment gave them.
    inputs: np.ndarray  # The same, encoded.
    masks: np.ndarray | None
    progress: np.ndarray  # (rows, 2): the return and the steps so far
    uniforms: Callable[[], np.ndarray]  # (rows, width), from each episode's own stream.
    greedy: bool


class OutsidePolicy(nn.Module):
    """It chooses its own actions, and gives no probabilities. So it can be judged, but not trained.

    Attributes:
        on_reset: What to call before each episode, if the policy has a memory. Episodes are then
            played one at a time.
        can_sample: Whether sampled play differs from greedy play.
    """

    can_sample = False

    def __init__(self) -> None:
        super().__init__()
        self.on_reset: Callable[[], Any] | None = None

    def check_fit(self, envs: Environments) -> None:
        """Refuse an environment whose spaces are not the policy's, if it knows its own."""

    def act(self, situation: Situation, envs: Environments) -> np.ndarray:
        """A row for each action, as `Actions` lays them out."""
        raise NotImplementedError
