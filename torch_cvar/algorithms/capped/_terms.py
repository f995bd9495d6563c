"""The terms of an episode under limits: a cap on each cost, and a price for the excess over it.

A cost C meets the limit L at the tail alpha if c + E[max(C - c, 0)] / alpha <= L for some cap c.
For a fixed cap that is a limit on an expectation, which a Lagrange multiplier enforces: the price.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_cvar._costs import Cost
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._caps import nearness
from torch_cvar.algorithms.capped._context import SETTLED_UPDATES, scaling_rate
from torch_cvar.policies import NO_FLOOR, EpisodeState, LimitInputs, LimitScaling

_CANDIDATES, _WIDTH_IN_UNITS = 17, 3.5
_STORED = "best", "widths", "scaling", "excess", "updates", "inherited", "progress", "recent"


class Terms:
    """Each array has a column for each limit.

    Attributes:
        best: The best caps, and the logarithms of the prices at which the limits just hold.
        widths: Of the range of the caps, which ends at the limit.
        scaling: The rows of a `LimitScaling`.
        excess: By how much the latest episodes' CVaRs were over the limits.
    """

    def __init__(self, limits: Sequence[Cost], ranks: Ranks) -> None:
        self._ranks, count = ranks, len(limits)
        self.limits, self.alphas = np.array([cost[1:] for cost in limits], float).T
        self.widths, tails = np.abs(self.limits), self.alphas < 1
        self._first_prices = -constants.FIRST_PRICE_POWER * np.log(self.alphas)
        self.best = np.array(
            [self.limits - constants.FIRST_CAP * self.widths * tails, self._first_prices]
        )
        self.scaling = np.zeros((len(LimitScaling._fields), count))
        self.scale.is_tail[:], self.scale.floor[~tails] = tails, NO_FLOOR
        self.scale.unit[:] = np.where(self.widths, self.widths / _WIDTH_IN_UNITS, 1)
        self.scale.shift[:], self.scale.price_shift[:] = self.limits - self.widths / 2, self.best[1]
        self.excess, self.updates = np.zeros((2, count))
        self.inherited, self.progress = np.zeros(count, bool), np.array(np.nan)
        self.recent = np.zeros((0, 3, count))  # Each episode's costs, caps and weights.

    @property
    def scale(self) -> LimitScaling:
        return LimitScaling(*self.scaling)

    def draw(self, count: int, progress: float, random: np.random.Generator) -> np.ndarray:
        """(count, 2, limits). They spread widely at first, and later close in on the best."""
        shape = count, len(self.limits)
        near = self.best[0] + constants.NARROW_WIDTH * self.widths * random.normal(size=shape)
        anywhere = self.limits - self.widths * random.random(shape)
        caps = np.where(random.random(shape) < constants.NEAR_TERMS(progress), near, anywhere)
        prices = self.best[1] + constants.PRICE_SPREAD(progress) * random.uniform(-1, 1, shape)
        return np.stack([caps.clip(self.limits - self.widths, self.limits), prices], 1)

    def candidates(self, column: int) -> np.ndarray:
        return self.limits[column] - self.widths[column] * np.linspace(0, 1, _CANDIDATES)

    def update(
        self, steps: EpisodeState, lowest: np.ndarray, finished: np.ndarray, progress: float
    ) -> None:
        """From a rollout: its steps' states, its lowest costs of a step, and rows for `recent`."""
        self.scale.floor[lowest < 0] = NO_FLOOR
        self.recent = np.concatenate([self.recent, finished])
        self.recent = self.recent[-max(len(finished), constants.RECENT_EPISODES) :]
        self._rescale(steps, progress)
        # A run that starts from an imitation is already under way at its first update.
        stride, self.progress = np.nan_to_num(progress - self.progress), np.array(progress)
        if len(finished):
            self._move_prices(finished, progress, stride)

    def set_first_prices(self, correlation: float) -> None:
        """They are high, unless the errors of the return's critic correlate, as in long control.

        Such a task takes long to learn, and at a high price the policy would first stand still.
        """
        bias = np.interp(correlation, constants.CONTROL_CORRELATIONS, (0, 1))
        self.best = np.array(
            [self.best[0], np.where(self.inherited, self.best[1], (1 - bias) * self._first_prices)]
        )

    def write_to(self, inputs: LimitInputs) -> None:
        caution = np.outer(constants.CAUTION, self.updates > 0)
        caution[0] *= self.widths
        own = {
            "terms": self.best,
            "scaling": self.scaling,
            "caution": caution,
            "limits": self.limits,
        }
        for name, value in own.items():
            inputs.get_buffer(name).copy_(torch.from_numpy(value))

    def inherit(self, inputs: LimitInputs) -> None:
        """Go on from a policy's own, for the limits that it was trained under."""
        trained = inputs.caution[1].cpu().numpy() != 0
        trained &= LimitScaling(*inputs.scaling.cpu().numpy()).is_tail == self.scale.is_tail
        self.best = np.where(trained, inputs.terms.cpu().numpy(), self.best)
        self.scaling = np.where(trained, inputs.scaling.cpu().numpy(), self.scaling)
        self.updates, self.inherited = SETTLED_UPDATES * trained.astype(float), trained

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.tensor(getattr(self, name)) for name in _STORED}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _STORED:
            setattr(self, name, state[name].cpu().numpy().copy())

    def _rescale(self, steps: EpisodeState, progress: float) -> None:
        """A CVaR is at least its VaR, so the best cap is under the limit, among usual costs."""
        scale, so_far = self.scale, steps.costs[:, : len(self.limits)]
        mean, spread = np.zeros((2, len(self.limits)))
        if len(self.recent):
            costs, _, weights = self.recent.swapaxes(0, 1)
            mean = np.average(costs, 0, weights)
            spread = np.sqrt(np.average((costs - mean) ** 2, 0, weights))
        else:
            mean = self._ranks.mean(so_far)
        widths = np.maximum(constants.CAP_DEVIATIONS * spread, self.limits - mean)
        widths = np.where(scale.floor == 0, np.minimum(widths, self.limits.clip(0)), widths)
        unit = np.max([widths / _WIDTH_IN_UNITS, spread, np.abs(mean - self.limits) / 3], 0)
        products = self._ranks.mean(np.c_[so_far, steps.steps] * steps.steps[:, None])
        drift = products[:-1] / (products[-1] or 1)
        rate = np.array([scaling_rate(int(count), progress) for count in self.updates])
        self.updates = self.updates + (len(self.recent) > 0) * (unit > 0)
        self.widths = self.widths + rate * (widths - self.widths)
        scale.unit[:] += rate * (unit - scale.unit) * (unit > 0)
        scale.drift[:] += rate * (drift - scale.drift)
        scale.shift[:] += rate * (self.limits - self.widths / 2 - scale.shift)
        self.best = np.array(
            [self.best[0].clip(self.limits - self.widths, self.limits), self.best[1]]
        )

    def _move_prices(self, finished: np.ndarray, progress: float, stride: Any) -> None:
        """Each follows the CVaR of the episodes whose caps were near the best.

        The VaR is that of all recent episodes, and the excess over it that of the newest. So the
        estimate neither lags nor has the bias of a small sample. `stride` is an update's progress.
        """
        costs, weights = self._near_the_best(self.recent)
        columns = zip(costs.T, weights.T, self.alphas, strict=True)
        var = np.array(
            [np.quantile(c, 1 - a, weights=w, method="inverted_cdf") for c, w, a in columns]
        )
        var = np.where(self.alphas < 1, var, costs.min(0))
        usual = weights.mean(0)
        costs, weights = self._near_the_best(finished)
        cvar = var + (weights * np.maximum(costs - var, 0)).mean(0) / usual / self.alphas
        rate = max(constants.EXCESS_RATE, 1 / max(self.updates.min(), 1))
        self.excess = self.excess + rate * (cvar - self.limits - self.excess)
        if progress <= constants.PRICES_START:
            return
        size = np.minimum(self.scale.unit, np.where(self.limits, np.abs(self.limits), np.inf))
        errors = (self.excess / size).clip(-constants.MOST_EXCESS, constants.MOST_EXCESS)
        haste = np.clip(constants.PRICE_UPDATES * stride, 1, 9) ** 0.5
        prices = self.best[1] + constants.PRICE_RATE(progress) * haste * errors
        prices = prices.clip(*(self._first_prices + x * constants.PRICE_RANGE for x in (-1, 1)))
        self.best, shift = np.array([self.best[0], prices]), self.scale.price_shift
        shift[:] += constants.PRICE_SHIFT_RATE(progress) * (prices - shift)

    def _near_the_best(self, episodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their costs, and weights that favour caps near the best."""
        costs, caps, weights = episodes.swapaxes(0, 1)
        offsets = (caps - self.best[0]) * self.scale.is_tail / (self.widths + 1e-300)
        return costs, weights * nearness(offsets)
