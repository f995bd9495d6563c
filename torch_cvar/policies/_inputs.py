"""What goes into one step of a policy, and what comes out."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from torch_cvar.policies._state import EpisodeState


class PolicyInputs(NamedTuple):
    """One step of some episodes, with a row for each."""

    encoded: np.ndarray  # The observations, as a network takes them.
    masks: np.ndarray | None
    state: EpisodeState
    copies: np.ndarray  # Which copy of the environment plays each episode.
    observations: Callable[[], Sequence[Any]] = list  # As the environment gave them.
    with_summary: np.ndarray | None = None  # `encoded` and the summary, if the state has a memory.

    @classmethod
    def of(cls, encoded: np.ndarray, masks: Any, state: EpisodeState, *rest: Any) -> "PolicyInputs":
        inputs = cls(encoded, masks, state, *rest)
        return inputs._replace(with_summary=state.with_summary(encoded)) if state.memory else inputs

    def summarized(self) -> "PolicyInputs":
        """For a policy with the state's memory, if that has one."""
        return self if self.with_summary is None else self._replace(encoded=self.with_summary)


class Decision(NamedTuple):
    """A policy's answer to `PolicyInputs`."""

    actions: np.ndarray  # Rows, as `Actions` lays them out. They are not yet clipped.
    log_probs: Any = None  # An array, unless the policy gives no probabilities.
    signals: Mapping[str, np.ndarray] = MappingProxyType({})  # Further rows for a rollout to keep.
    tensors: tuple[Any, ...] = ()  # If torch ran: the inputs, state, masks, actions and log_probs.
