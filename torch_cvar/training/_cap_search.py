"""The search for the cap."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.risk._checks import silent
from torch_cvar.risk._quantile import quantile

_RATE = 0.2
_SLACK = 0.07
_ANNEAL = 0.3
_START = 0.5
_SPREAD = 0.1, 0


def _shortfall(surplus: Tensor) -> float:
    return -surplus[surplus < 0].mean().nan_to_num(0).item()


def annealed_level(alpha: float, progress: float) -> float:
    return alpha + max(0, 1 - progress / _ANNEAL) * max(0, _START - alpha)


class CapSearch:
    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self.centre = self._scale = 0.0

    def start(self, returns: Tensor) -> None:
        self.centre, self._scale = (
            returns.quantile(_START).item(),
            _shortfall(returns - returns.quantile(_START)) or returns.std().item(),
        )

    def draw(self, count: int, progress: float, random: np.random.Generator) -> Tensor:
        spread = self._scale * (_SPREAD[0] + progress * (_SPREAD[1] - _SPREAD[0]))
        return torch.from_numpy(self.centre + spread * random.standard_normal(count))

    def move(self, returns: Tensor, caps: Tensor, progress: float) -> None:
        level = annealed_level(self._alpha, progress)
        step = quantile(returns - caps, level, None, silent).item()
        self.centre += _RATE * max(step, min(0, step + _SLACK * self._scale))
        self._scale += _RATE * (_shortfall(returns - caps) - self._scale)

    def state_dict(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self._scale}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.centre, self._scale = state["centre"], state["scale"]
