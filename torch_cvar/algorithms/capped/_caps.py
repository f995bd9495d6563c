"""The distribution from which each episode draws its cap, and the best cap for each tail."""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._recent import RecentEpisodes

_CANDIDATES = 33
# From the best cap, in widths of the range. Under a bound, bolder caps are of more use.
_OTHERS, _BOLDER = (-0.15, 0.15, -0.4, 0.4), (0.8, 1.5)


def nearness(offsets: np.ndarray) -> np.ndarray:
    """Weights that favour caps near the best, from their offsets in widths of the range."""
    return np.exp(-0.5 * np.minimum(np.abs(offsets) / (2 * constants.NARROW_WIDTH), 5) ** 2)


class CapDistribution:
    """Caps span the returns at first, and later close in on the best one.

    Attributes:
        alphas: The tails to find a cap for, from the thinnest.
        best: The best cap for each.
        value: The latest estimate of the best CVaR, for the thinnest tail.
        knots: The bottom, middle and top of the range. They are equal until returns have differed.
    """

    def __init__(self, alphas: np.ndarray) -> None:
        self.alphas, self.best, self.knots = alphas, np.zeros(len(alphas)), np.zeros(3)
        self.value = -np.inf

    @property
    def middle(self) -> float:
        return self.knots[1].item()

    @property
    def width(self) -> float:
        """Of the lower part, since a few large wins can put the top arbitrarily far away."""
        return self.middle - self.knots[0].item()

    def update(self, recent: RecentEpisodes, *, thin_tail: bool = False) -> None:
        """Move the range toward the returns' own, with a margin for policies yet to be learned.

        The range starts from the returns' CVaR. The objective at a cap `c` is at most `c`, so no
        lower cap can do better. A quantile would not do: it can lie over a bold policy's disasters,
        and over the best cap too. A `thin_tail` of training episodes holds only the disasters of
        exploration and of bold caps, so there the critic gives that CVaR.
        """
        size, extent = np.abs(recent.returns).max(), np.ptp(recent.returns)
        if not self.width and (extent <= 1e-9 * size or len(recent) < 8):
            return
        knots = np.r_[recent.cvar(self.alphas[0]), recent.quantiles([0.5, constants.TOP_QUANTILE])]
        if thin_tail and self.width:
            knots[0] = np.clip(min(self.value, self.best[0]), recent.returns.min(), knots[1])
            extent = knots[2] - knots[0]
        before, rate = (self.knots, constants.AVERAGING_RATE) if self.width else (knots, 1)
        whole = max(extent, before[2] - knots[0])
        span = max(knots[1] - knots[0], constants.NARROW_WIDTH * whole, 1e-6 * size, 1e-30)
        knots = knots + span * constants.RANGE_MARGIN * np.array([-1, 0.5, 1])
        # The top falls slowly. A cautious policy stops showing the returns that others could get.
        knots[2] = max(knots[2], before[2] + rate * (knots[2] - before[2]))
        self.knots = self.knots + rate * (knots - self.knots)

    def draw(self, count: int, progress: float, random: np.random.Generator) -> np.ndarray:
        centres = self.best[random.integers(len(self.best), size=count)]
        anywhere = self._at(random.random(count)) - centres
        near = random.normal(size=count) * constants.NARROW_WIDTH * self.width
        offsets = np.where(random.random(count) < constants.NEAR_SHARE(progress), near, anywhere)
        return centres + constants.CAP_SPREAD(progress) * offsets

    def candidates(self) -> np.ndarray:
        return self._at(np.linspace(0, 1, _CANDIDATES))

    def others(self, *, bolder: bool) -> list[float]:
        """A few caps around the best, which the critic may have misjudged."""
        offsets = _OTHERS + _BOLDER * bolder if self.width else ()
        return [self.best[0].item() + self.width * offset for offset in offsets]

    def choose(self, values: np.ndarray, factors: np.ndarray, rate: float) -> None:
        """Move each tail's cap toward the candidate `c` with the best `c + factor * value`."""
        caps = self.candidates()
        worth = caps + np.outer(factors, values)
        self.best = self.best + rate * (caps[worth.argmax(1)] - self.best)
        self.value = worth[0].max().item()

    def state_dict(self) -> dict[str, Any]:
        arrays = {"best": torch.tensor(self.best), "knots": torch.tensor(self.knots)}
        return arrays | {"value": self.value}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best, self.knots = (state[name].cpu().numpy() for name in ("best", "knots"))
        self.value = state["value"]

    def _at(self, levels: np.ndarray) -> np.ndarray:
        """Two thirds of the caps lie under the middle."""
        return np.interp(3 * levels, (0, 2, 3), self.knots)
