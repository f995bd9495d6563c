"""Where `capped-ppo` puts its caps. docs/algorithms.md gives the reasons.

Every constant is a share or a count, so none depends on the rewards' level or scale.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cvar.risk import quantile, silent

_MEDIAN = 0.5
_NARROWING = 0.3  # The share of the run over which the followed quantile narrows to alpha.
_RATE = 0.2  # The share of the way that the cap moves in an iteration.
_NEAR_MISS = 0.07  # In mean shortfalls. A VaR this near under the cap does not lower it.
_SPREAD = 0.1  # Of the episodes' caps at the start, in mean shortfalls.
_THICK_TAIL = 50  # Episodes.


class SecondCap(NamedTuple):
    """A higher cap that takes a share of the objective, so that more episodes have a say."""

    height: float  # Over the first.
    share: float


def annealed_level(alpha: float, progress: float) -> float:
    """The quantile that the cap follows: the median at first, then alpha."""
    return alpha + max(0, 1 - progress / _NARROWING) * max(0, _MEDIAN - alpha)


def second_cap(surplus: Tensor, progress: float) -> SecondCap:
    """From a batch's returns less their caps. Its height is zero where the tail is thick enough."""
    level = min(_MEDIAN, _THICK_TAIL / len(surplus))
    return SecondCap(max(0, quantile(surplus, level, None, silent).item()), (1 - progress) / 2)


def _mean_shortfall(surplus: Tensor) -> float:
    return -surplus[surplus < 0].mean().nan_to_num(0).item()


class CapSearch:
    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self.centre = self._scale = 0.0

    def start(self, returns: Tensor) -> None:
        self.centre = returns.quantile(_MEDIAN).item()
        self._scale = _mean_shortfall(returns - self.centre) or returns.std().item()

    def draw(self, count: int, progress: float, random: np.random.Generator) -> Tensor:
        """A cap for each episode."""
        spread = self._scale * _SPREAD * (1 - progress)
        return torch.from_numpy(self.centre + spread * random.standard_normal(count))

    def move(self, surplus: Tensor, progress: float) -> None:
        """Follow a batch, given as its returns less their caps."""
        step = quantile(surplus, annealed_level(self._alpha, progress), None, silent).item()
        self.centre += _RATE * max(step, min(0, step + _NEAR_MISS * self._scale))
        self._scale += _RATE * (_mean_shortfall(surplus) - self._scale)

    def state_dict(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self._scale}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.centre, self._scale = state["centre"], state["scale"]
