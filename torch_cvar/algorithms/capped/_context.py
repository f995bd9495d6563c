"""The scaling of the budget and the step, which a network sees beside the observation."""

from typing import Any

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.policies import RunningScale
from torch_cvar.sampling import context_of

_LEAST_RATE = 0.05
SETTLED_UPDATES = 20  # By then the scaling moves at its least rate.


def scaling_rate(updates: int, progress: float) -> float:
    """It forgets, as inputs can shrink a thousandfold, and comes to rest when the weights do."""
    return max(_LEAST_RATE, 1 / (updates + 1)) * (1 - progress) if updates else 1


class ContextScale:
    """A network that is shown a loud clock learns when it fails, and not why.

    So where episodes end at various times, the step is measured against the time limit, and the
    budget keeps only the share of its spread that the clock does not explain.

    Attributes:
        usual: The reward of a step.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._scale = ranks, RunningScale(np.ones(2, dtype=bool))
        self.usual, self._updates, self._one_length = 0.0, 0, True

    def fit(
        self, history: np.ndarray, level: float | None, limit: int | None, progress: float
    ) -> np.ndarray:
        """The shift and scale of `context_of`. A `level` means episodes of one length."""
        if level is None and self._one_length:
            self._updates, self._one_length = 0, False
        rate = scaling_rate(self._updates, progress)
        self._updates += 1
        if level is None:
            product, square = self._ranks.mean(history * history[:, 1:]).tolist()
            self.usual += rate * (product / (square or 1) - self.usual)
        else:
            self.usual = level
        self._scale.update(context_of(history, self.usual, self.usual), rate, self._ranks.mean)
        shift, (lag, step) = self._scale.shift_and_scale()
        if level is None:
            lag, step = np.hypot(lag, self.usual * step), max(step, (limit or 0) / 12**0.5)
        return np.array([shift, (lag, step)])

    def state_dict(self) -> dict[str, Any]:
        numbers = {"usual": self.usual, "updates": self._updates, "one_length": self._one_length}
        return self._scale.state_dict() | numbers

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scale.load_state_dict(state)
        self.usual, self._updates = state["usual"], state["updates"]
        self._one_length = state["one_length"]
