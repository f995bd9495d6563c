"""What a policy may know of its episode, besides the observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

CONTEXT_SIZE = 2  # The inputs that a capped policy makes of the state: the budget and the step.


class EpisodeState:
    """The return so far, the steps taken and any costs so far, for an array of episodes.

    It never changes, so a rollout can keep it without a copy.

    Attributes:
        values: (..., 2 + costs) in float64. Any costs that the policy reads come first.
    """

    __slots__ = ("values",)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def start(cls, count: int, costs: int = 0) -> "EpisodeState":
        return cls(np.zeros((count, 2 + costs)))

    @classmethod
    def stack(cls, states: Sequence["EpisodeState"]) -> "EpisodeState":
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

    def after(self, rewards: Any, steps: Any = 1, costs: Any = None) -> "EpisodeState":
        """One step later. `steps` can be a mask of the episodes that took the step."""
        values = self.values.copy()
        values[..., 0] += rewards
        values[..., 1] += steps
        if costs is not None:
            values[..., 2:] += costs
        return EpisodeState(values)

    def restarted(self, which: Any) -> "EpisodeState":
        """With new episodes at this mask or these indices."""
        values = self.values.copy()
        values[which] = 0
        return EpisodeState(values)

    def __getitem__(self, which: Any) -> "EpisodeState":
        return EpisodeState(self.values[which])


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
