"""The cap on the return, and how softly it bites. docs/algorithms.md gives the reasons.

Every constant is a share or a count, so none depends on the rewards' level or scale.
"""

import math
from typing import Any

import numpy as np
import torch

_SOFTNESS = 0.5, 0.02  # At the start and the end of a run, in spreads of the return.
_CAP_RATE, _SPREAD_RATE = 0.3, 0.2
_LEAST_RECENT, _TAIL_EPISODES, _STALE = 100, 10, 0.1  # The last is a share of the run.
_HOPE, _HOPE_ENDS = 0.3, 0.9  # How much wider the cap's tail starts, and when in a run it is not.
_HALVINGS = 30


def softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def soft_quantile(returns: np.ndarray, alpha: float, softness: float, weights: Any = None) -> float:
    """The cap c that maximises `c + mean(soft shortfall) / alpha`.

    It is the alpha-quantile of the returns plus logistic noise of this scale.
    """
    odds = min(math.log(alpha) - math.log(max(1 - alpha, 1e-4)), 10)
    low, high = returns.min() + odds * softness, returns.max() + odds * softness
    shares = np.ones(len(returns)) if weights is None else weights
    shares = shares / shares.sum()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        # A logistic distribution's mass under x is (1 + tanh(x / 2)) / 2.
        below = np.tanh((middle - returns) / (2 * softness)) @ shares < 2 * alpha - 1
        low, high = (middle, high) if below else (low, middle)
    return float(low + high) / 2


class CapSearch:
    """
    Attributes:
        recent: The latest whole episodes, as rows of (return, length, the run's progress then),
            and under importance sampling their log-weights.
        cap, softness: The shortfall of a return R is `-softness * softplus((cap - R) / softness)`.
        spread: The returns' mean distance from their median, or zero until two have differed.
    """

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self.recent = np.zeros((0, 3))
        self.cap = self.softness = self.spread = 0.0

    @property
    def log_weights(self) -> np.ndarray | None:
        return self.recent[:, 3] if self.recent.shape[1] > 3 else None

    @property
    def weights(self) -> np.ndarray | None:
        """Up to a factor."""
        logs = self.log_weights
        return None if logs is None else np.exp(logs - logs.max(initial=-1e300)) + 1e-300

    def median(self) -> float:
        returns, weights = self.recent[:, 0], self.weights
        if weights is None:
            return np.median(returns).item()
        return np.quantile(returns, 0.5, weights=weights, method="inverted_cdf").item()

    def shortfall(self, returns: np.ndarray) -> np.ndarray:
        return -self.softness * softplus((self.cap - returns) / self.softness)

    def follow(self, finished: np.ndarray, progress: float) -> None:
        """Take in the (return, length) and any log-weight of the episodes that have just ended."""
        rows = np.insert(finished, 2, progress, axis=1)
        rows = np.vstack([self.recent, rows]) if len(self.recent) else rows
        # Enough to hold a tail, but not so many that they speak of another policy.
        fresh = (np.abs(progress - rows[:, 2]) <= _STALE).sum()
        count = max(len(finished), _LEAST_RECENT, min(fresh, round(_TAIL_EPISODES / self._alpha)))
        self.recent = rows[-count:]
        returns, weights = self.recent[:, 0], self.weights
        if not len(returns):
            return
        settled = self.spread > 0
        if np.ptp(returns) > 1e-9 * np.abs(returns).max():  # More than rounding.
            spread = np.average(np.abs(returns - self.median()), weights=weights).item()
            self.spread += (_SPREAD_RATE if settled else 1) * (spread - self.spread)
        self.softness = self.spread * float(np.interp(progress, (0, 1), _SOFTNESS))
        if self.spread:
            hope = float(np.interp(progress, (0, _HOPE_ENDS), (_HOPE, 0)))
            best = soft_quantile(returns, min(1, self._alpha * (1 + hope)), self.softness, weights)
            self.cap += (_CAP_RATE if settled else 1) * (best - self.cap)
        else:
            self.cap = returns[-1].item()

    def state_dict(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in ("cap", "softness", "spread")}
        return numbers | {"recent": torch.tensor(self.recent)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.cap, self.softness, self.spread = state["cap"], state["softness"], state["spread"]
        self.recent = state["recent"].cpu().numpy()
