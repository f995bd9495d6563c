"""The scaling of the budget and the step, which a network sees beside the observation."""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.policies import EpisodeState, context_of

SETTLED_UPDATES = 20  # By then the scaling moves at its least rate.
CATCH_UP_UPDATES = 5  # The same, while it catches up with an input that has moved far.
_MOST_OFFSET = 1.5  # Of the standardised budget, before its scaling has to catch up.
_UNIFORM_STD = 12**-0.5  # Of a uniform distribution of width 1.


def scaling_rate(updates: int, progress: float, memory: int = SETTLED_UPDATES) -> float:
    """It forgets the inputs of early policies, and comes to rest when the weights do."""
    return 1 / min(updates + 1, memory) * (1 - progress) if updates else 1


class ContextScale:
    """The budget is taken net of the usual reward of a step, so a steady reward does not move it.

    The step is measured against the time limit. Scaled to unit variance while episodes are still
    short, it dominates the inputs, and the network predicts failure from time and not from state.

    Attributes:
        usual: The usual reward of a step.
        shift, scale: Of the budget and the step.
        updates: The batches that the scaling has taken in.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self.usual, self.updates = ranks, 0.0, 0
        self.shift, self.scale = np.zeros(2), np.ones(2)

    def __call__(self, state: EpisodeState, caps: Any) -> np.ndarray:
        """Rows of the standardised budget and step."""
        return (context_of(caps, state, self.usual, self.usual) - self.shift) / self.scale

    def start_at(self, usual: float, shift: np.ndarray, scale: np.ndarray) -> None:
        """Take up the scaling that a trained policy already has."""
        self.usual, self.shift, self.scale, self.updates = usual, shift, scale, SETTLED_UPDATES

    def update(
        self, state: EpisodeState, caps: CapDistribution, limit: int | None, progress: float
    ) -> None:
        """`state` has a row for each step of a rollout."""
        # Returns that improve a hundredfold would leave the budget far off centre for half the run.
        offset = self._ranks.mean(self(state, caps.middle)[:, 0])
        memory = CATCH_UP_UPDATES if abs(offset) > _MOST_OFFSET else SETTLED_UPDATES
        rate = scaling_rate(self.updates, progress, memory)
        if self.updates and not caps.width:
            return
        self.updates += bool(caps.width)
        product, square = self._ranks.mean(state.values[:, :2] * state.steps[:, None]).tolist()
        self.usual += rate * (product / (square or 1) - self.usual)
        context = context_of(0.0, state, self.usual, self.usual)
        mean = self._ranks.mean(context)
        lag = self._ranks.mean(np.abs(context[:, 0] - mean[0]))  # A rare loss barely moves this.
        step = np.sqrt(self._ranks.mean((context[:, 1] - mean[1]) ** 2))
        budget = np.hypot(lag, _UNIFORM_STD * caps.width or self.usual * step) or 1
        scale = budget, max(step, _UNIFORM_STD * (limit or 1))
        shift = mean + np.array([caps.middle, 0])
        self.shift = (1 - rate) * self.shift + rate * shift
        self.scale = (1 - rate) * self.scale + rate * np.array(scale)

    def state_dict(self) -> dict[str, Any]:
        fitted = torch.tensor(np.array([self.shift, self.scale]))
        return {"usual": self.usual, "updates": self.updates, "fitted": fitted}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.usual, self.updates = state["usual"], state["updates"]
        self.shift, self.scale = state["fitted"].cpu().numpy()
