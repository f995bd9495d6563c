"""What the two ways of playing episodes are asked for, and what they hand back."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cvar.importance import Drawn
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._steps import Steps


class Request(NamedTuple):
    count: int  # type: ignore[assignment]
    seed: int
    greedy: bool = False
    tilt: Any = None
    shard: tuple[int, int] = (0, 1)
    record: bool = False  # Keep the steps even without gradients.
    # Called after each step with the live copies, their inputs and actions, and the Outcome.
    watch: Callable[..., None] | None = None
    only_returns: bool = False  # No log-probabilities are needed, so compiled acting may serve.
    progress: Callable[[int], None] | None = None  # Called often, with the episodes ended so far.
    seeded_by_block: bool = False  # As in run formats 1 and 2, whose episodes must still replay.


class Played(NamedTuple):
    episodes: Episodes
    indices: np.ndarray  # Which of the request's episodes these are.
    steps: Steps | None
    # Given some episodes' positions, their log(f / g) as a differentiable function of the tilt.
    log_weights_of: Callable[[Tensor], Callable[[Tensor], Tensor]]
    draws: np.ndarray  # (episodes, size) of the conditions

    def drawn(self) -> Drawn:
        returns, logs = self.episodes.returns, self.episodes.log_weights
        columns = returns, torch.zeros_like(returns) if logs is None else logs
        return Drawn(self.draws, *(column.cpu().double().numpy() for column in columns))


def whole_number(name: str, value: Any, least: int) -> int:
    """As a plain int, which a NumPy integer is not."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def share(count: int, shard: tuple[int, int]) -> range:
    """One of `shard[1]` near-equal parts of `range(count)`."""
    rank, ranks = shard
    return range(count * rank // ranks, count * (rank + 1) // ranks)
