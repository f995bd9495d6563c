"""The latest whole episodes of a run."""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.risk import quantile, silent, tail_mean


class RecentEpisodes:
    """`total` counts all that have ever been added."""

    def __init__(self) -> None:
        self.total = 0
        self._table = np.zeros((0, 2))  # The return, the length, and any log-weight.

    def __len__(self) -> int:
        return len(self._table)

    @property
    def returns(self) -> np.ndarray:
        return self._table[:, 0]

    @property
    def lengths(self) -> np.ndarray:
        return self._table[:, 1]

    @property
    def weights(self) -> np.ndarray:
        """Under the true distribution. They add up to 1."""
        logs = self._table[:, 2:].sum(1)
        weights = np.exp(logs - logs.max()) + 1e-300
        return weights / weights.sum()

    def add(self, finished: np.ndarray) -> None:
        self.total += len(finished)
        table = np.vstack([self._table, finished]) if len(self) else finished
        self._table = table[-max(len(finished), constants.RECENT_EPISODES) :]

    def quantiles(self, levels: list[float]) -> np.ndarray:
        returns, logs = self._normalized_batch()
        return np.array([quantile(returns, level, logs, silent).item() for level in levels])

    def cvar(self, alpha: float) -> float:
        returns, logs = self._normalized_batch()
        return tail_mean(returns, quantile(returns, alpha, logs, silent), alpha, logs).item()

    def as_batch(self) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The returns and any log-weights, as the losses take them."""
        returns, _, *logs = torch.tensor(self._table).unbind(1)
        return returns, logs[0] if logs else None

    def return_by_step(self) -> np.ndarray:
        """The intercept and slope of the line that best predicts the return from a step's index."""
        lengths, weights = self.lengths, self.weights * self.lengths
        level, middle = (np.average(x, weights=weights) for x in (self.returns, (lengths - 1) / 2))
        square = np.average((lengths - 1) * (2 * lengths - 1) / 6, weights=weights)
        covariance = np.average((self.returns - level) * (lengths - 1) / 2, weights=weights)
        slope = covariance / max(square - middle**2, 1e-9)
        return np.array([level - slope * middle, slope])

    def state_dict(self) -> dict[str, Any]:
        return {"table": torch.tensor(self._table), "total": self.total}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._table, self.total = state["table"].cpu().numpy(), state["total"]

    def _normalized_batch(self) -> tuple[torch.Tensor, torch.Tensor | None]:
        """With weights that average 1, since so few episodes' own could be far from that."""
        returns, logs = self.as_batch()
        return returns, None if logs is None else torch.tensor(np.log(self.weights * len(self)))
