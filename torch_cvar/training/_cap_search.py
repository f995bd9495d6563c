"""The search for the cap."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.risk._checks import silent
from torch_cvar.risk._quantile import quantile

_RATE = 0.2
_ANNEAL = 0.5
_SPREAD = 0.5, 0.2


class CapSearch:
    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self.centre = self._scale = 0.0

    def start(self, returns: Tensor) -> None:
        self.centre, self._scale = returns.quantile(0.9).item(), returns.std().item()

    def draw(self, count: int, progress: float, random: np.random.Generator) -> Tensor:
        spread = self._scale * (_SPREAD[0] + progress * (_SPREAD[1] - _SPREAD[0]))
        return torch.from_numpy(self.centre + spread * random.standard_normal(count))

    def move(self, returns: Tensor, caps: Tensor, progress: float) -> None:
        level = self._alpha + max(0, 1 - progress / _ANNEAL) * max(0, 0.9 - self._alpha)
        self.centre += _RATE * quantile(returns - caps, level, None, silent).item()
        self._scale += _RATE * (returns.std().item() - self._scale)

    def state_dict(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self._scale}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.centre, self._scale = state["centre"], state["scale"]
