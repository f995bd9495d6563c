"""Each logged scalar's values over a run."""

from array import array

import numpy as np
import torch
from torch import Tensor


class History:
    def __init__(self, stored: dict[str, Tensor] | None = None) -> None:
        self._series = {k: array("d", v.flatten().tolist()) for k, v in (stored or {}).items()}

    def add(self, iteration: int, scalars: dict[str, float]) -> None:
        for name, value in scalars.items():
            self._series.setdefault(name, array("d")).extend((iteration, value))

    def values(self, name: str) -> np.ndarray:
        return np.array(self._series.get(name, ())[1::2])

    def last(self, name: str, back: int = 0) -> float | None:
        series = self._series.get(name, ())
        return series[-1 - 2 * back] if len(series) > 2 * back else None

    def at(self, name: str, iteration: int) -> float | None:
        series = self._series.get(name, ())
        return dict(zip(series[::2], series[1::2], strict=True)).get(iteration)

    def until(self, iteration: int) -> dict[str, Tensor]:
        """As a checkpoint stores it: rows of (iteration, value)."""
        rows = {name: np.array(series).reshape(-1, 2) for name, series in self._series.items()}
        kept = {name: each[each[:, 0] <= iteration] for name, each in rows.items()}
        return {name: torch.from_numpy(each) for name, each in kept.items() if len(each)}
