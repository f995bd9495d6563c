"""Something to learn from while a sparse goal has yet to be found: how unusual each state is."""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._critic import Critic, Lesson
from torch_cvar.compiled import Minibatches, generalized_advantages
from torch_cvar.policies import CONTEXT_SIZE
from torch_cvar.sampling import Experience

_DISCOUNT, _DECAY = 0.98, 0.9
_LEAST_RATE = 0.02


class Curiosity:
    """A state pays its distance from the usual one, with each input in units of its own spread.

    For a one-hot state that is the classic bonus, one over the root of its count. It has a critic
    of its own, so the rewards' scale does not matter.
    """

    def __init__(self, inputs: int, ranks: Ranks) -> None:
        self._critic, self._ranks = Critic(inputs, ranks), ranks
        self._moments, self._updates = np.zeros((2, inputs - CONTEXT_SIZE)), 0
        self._lesson: Lesson | None = None

    def advantages(self, experience: Experience, states: np.ndarray) -> np.ndarray:
        """One for each counted step, of unit size. `states` is (T + 1, n, inputs)."""
        ended, counted = experience.ended[..., None], experience.counted
        flat = states.reshape(-1, states.shape[-1])
        values = self._critic.values(flat, np.zeros(len(flat)), 0).reshape(*states.shape[:2], -1)
        paid = self._novelty(states[1:, :, :-CONTEXT_SIZE], counted)[..., None] * ~ended
        gains = generalized_advantages(paid * [1, 1, 0], values, ended, _DISCOUNT, _DECAY)[counted]
        targets = values[:-1][counted] + gains
        self._lesson = self._critic.lesson(states[:-1][counted], targets[:, 2], targets, 0, 0)
        gains = gains[:, 0] - self._ranks.mean(gains[:, 0])
        return gains / (np.sqrt(self._ranks.mean(gains**2)) + 1e-12)

    def learn(self, batches: Minibatches, share: float, lr: float) -> None:
        if self._lesson is not None:
            self._critic.learn(self._lesson, batches, share, lr)

    def state_dict(self) -> dict[str, Any]:
        moments = torch.tensor(self._moments)
        return {"critic": self._critic.state_dict(), "moments": moments, "updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._critic.load_state_dict(state["critic"])
        self._moments, self._updates = state["moments"].cpu().numpy().copy(), state["updates"]

    def _novelty(self, seen: np.ndarray, counted: np.ndarray) -> np.ndarray:
        self._updates += 1
        rows, rate = seen[counted].astype(np.float64), max(_LEAST_RATE, 1 / self._updates)
        self._moments += rate * ([*map(self._ranks.mean, (rows, rows**2))] - self._moments)
        mean, square = self._moments
        return np.sqrt(((seen - mean) ** 2 / (np.maximum(square - mean**2, 0) + 1e-8)).sum(-1))
