"""The Lagrange multiplier of a bound on the return's CVaR."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._caps import nearness
from torch_cvar.algorithms.capped._recent import RecentEpisodes


class Bound:
    """The objective is `mean + multiplier * CVaR`.

    The multiplier follows the episodes whose caps were near the best. The others have a lower CVaR
    than the final policy will, and would make it more careful than the bound requires.
    """

    def __init__(self, alpha: float, bound: float) -> None:
        self._alpha, self._bound = alpha, bound
        self._log_multiplier = self._shortfall = self._widest = 0.0
        self._offsets = np.zeros(0)

    @property
    def multiplier(self) -> float:
        """It leads by the recent shortfall. A plain sum of those would swing without end."""
        return math.exp(np.clip(self._log_multiplier + self._shortfall, *constants.LOG_MULTIPLIERS))

    def update(self, recent: RecentEpisodes, offsets: np.ndarray, progress: float) -> None:
        """`offsets` are of the new episodes' caps from the best, in widths of the caps' range."""
        latest = np.concatenate([np.zeros(len(recent)), self._offsets, offsets])
        self._offsets = latest[-len(recent) :]
        weights, returns = recent.weights * nearness(self._offsets), recent.returns
        weights /= weights.sum()
        var = np.quantile(returns, self._alpha, weights=weights, method="inverted_cdf")
        tail = np.minimum(returns - var, 0) / self._alpha
        error = np.sqrt(weights @ (tail - weights @ tail) ** 2 / len(returns))
        gap = self._bound + constants.BOUND_MARGIN * error - var - weights @ tail
        shortfall = self._counted(gap, returns.std().item(), progress)
        self._shortfall += constants.EXCESS_RATE * (shortfall - self._shortfall)
        moved = self._log_multiplier + constants.MULTIPLIER_RATE * shortfall
        self._log_multiplier = np.clip(moved, *constants.LOG_MULTIPLIERS).item()

    def _counted(self, gap: float, spread: float, progress: float) -> float:
        """A bound with ample room counts at once, or the policy would settle on careful play.

        Room is measured by the widest returns so far, as the latest may hold no disaster.
        """
        self._widest = max(self._widest, spread)
        ample = np.clip(gap / (self._widest + 1e-300) + 1, -constants.MOST_ROOM, 0)
        usual = np.clip(gap / (spread + 1e-300), -constants.MOST_EXCESS, constants.MOST_EXCESS)
        return float(ample + usual * (progress >= constants.MULTIPLIER_START))

    def state_dict(self) -> dict[str, Any]:
        numbers = {"log_multiplier": self._log_multiplier, "shortfall": self._shortfall}
        return numbers | {"widest": self._widest, "offsets": torch.tensor(self._offsets)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._log_multiplier, self._shortfall = state["log_multiplier"], state["shortfall"]
        self._widest, self._offsets = state["widest"], state["offsets"].cpu().numpy()
