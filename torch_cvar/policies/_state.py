"""What a policy may know of its episode, besides the observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_cvar.policies._memory import Memory

CONTEXT_SIZE = 2  # The inputs that a capped policy makes of the state: the budget and the step.

Move = tuple[np.ndarray, np.ndarray]  # Encoded observations, and the actions taken, within bounds.


class EpisodeState:
    """The return so far, the steps taken and any costs so far, for an array of episodes.

    It never changes, so a rollout can keep it without a copy.

    Attributes:
        values: (..., 2 + costs) in float64. Any costs that the policy reads come first.
        memory, traces: For a policy that remembers: what it keeps, and (..., size) of that.
    """

    __slots__ = ("memory", "traces", "values")

    def __init__(
        self, values: np.ndarray, memory: Memory | None = None, traces: Any = None
    ) -> None:
        self.values, self.memory, self.traces = values, memory, traces

    @classmethod
    def start(cls, count: int, costs: int = 0, memory: Memory | None = None) -> "EpisodeState":
        traces = memory and np.zeros((count, memory.size), memory.dtype)
        return cls(np.zeros((count, 2 + costs)), memory, traces)

    @classmethod
    def stack(cls, states: Sequence["EpisodeState"]) -> "EpisodeState":
        """Without any traces, since a rollout's observations hold their summaries."""
        return cls(np.array([state.values for state in states]))

    @property
    def returns(self) -> np.ndarray:
        return self.values[..., 0]

    @property
    def steps(self) -> np.ndarray:
        return self.values[..., 1]

    @property
    def costs(self) -> np.ndarray:
        return self.values[..., 2:]

    def shown_to(self, policy: Any) -> np.ndarray:
        """The values that a policy gets, if it sets `uses_progress`."""
        return self.values[..., : 2 + len(costs_read_by(policy))]

    def with_summary(self, encoded: np.ndarray) -> np.ndarray:
        """The observations, each followed by its episode's summary if there is a memory."""
        if self.memory is None:
            return encoded
        return self.memory.inputs(encoded, self.traces).astype(self.memory.dtype, copy=False)

    def after(
        self, rewards: Any, steps: Any = 1, costs: Any = None, move: Move | None = None
    ) -> "EpisodeState":
        """One step later. `steps` can be a mask of the episodes that took the step.

        A memory takes in the `move`.
        """
        values, traces = self.values.copy(), self.traces
        if self.memory and move:
            traces = self.memory.after(traces, self.steps, *move, np.reshape(rewards, -1))
            traces = traces.astype(self.memory.dtype, copy=False)
        values[..., 0] += rewards
        values[..., 1] += steps
        if costs is not None:
            values[..., 2:] += costs
        return EpisodeState(values, self.memory, traces)

    def restarted(self, which: Any) -> "EpisodeState":
        """With new episodes at this mask or these indices."""
        values, traces = self.values.copy(), self.traces.copy() if self.memory else None
        values[which] = 0
        if traces is not None:
            traces[which] = 0
        return EpisodeState(values, self.memory, traces)

    def __getitem__(self, which: Any) -> "EpisodeState":
        return EpisodeState(self.values[which], self.memory, self.memory and self.traces[which])


def costs_read_by(policy: Any) -> Sequence[str]:
    return getattr(policy, "cost_names", ())


def budget(cap: Any, values: Any, first_reward: Any, later_reward: Any) -> Any:
    """The cap less the return so far, from a state's `values` as an array or a tensor.

    The usual rewards of the first step and of each later one are taken out of the return. A shift
    of all rewards then leaves the budget as it is.
    """
    returns, steps = values[..., 0], values[..., 1]
    return later_reward * steps - returns + (first_reward - later_reward) * (steps > 0) + cap


def context_of(cap: Any, state: EpisodeState, first: float, later: float) -> np.ndarray:
    """Rows of the budget and the step."""
    context = state.values[:, :2].copy()
    context[:, 0] = budget(cap, state.values, first, later)
    return context
