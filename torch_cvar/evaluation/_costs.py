"""The figures of a cost, and whether its limit holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_cvar._costs import Cost
from torch_cvar.evaluation._intervals import Interval

if TYPE_CHECKING:
    from torch_cvar.evaluation._estimates import Evaluation

_ROUNDING = 1e-9
_UNSEEN_EVENTS = 3  # If n episodes had no event, its chance is under 3 / n with 95% confidence.


def negated(interval: Interval) -> Interval:
    return interval and (0 - interval[1], 0 - interval[0])


@dataclass(frozen=True)
class CostEvaluation:
    """A key of the info, summed over each episode. Higher is worse.

    Attributes:
        alpha: The mass of the tail. It is that of the limit, if there is one.
        cvar: The mean of the highest `alpha` of the sums. At an `alpha` of 1, it is their mean.
        verdict: With a `limit`: "met" if the CVaR's whole interval is within it, "not met" if all
            of it is over, and otherwise "cannot tell".
        values: Each episode's sum.
    """

    alpha: float
    mean: float
    var: float
    cvar: float
    mean_interval: Interval
    var_interval: Interval
    cvar_interval: Interval
    limit: float | None
    verdict: str | None
    values: Tensor = field(repr=False, compare=False)
    cost: Cost = field(repr=False, compare=False)
    as_return: Evaluation = field(repr=False, compare=False)  # With its sign changed.

    @classmethod
    def of(cls, cost: Cost, as_return: Evaluation) -> CostEvaluation:
        """Internal."""
        result, values = as_return, 0 - as_return.returns
        around = result.mean_interval, result.var_interval, result.cvar_interval
        least = 0.0 if values.min() >= 0 else -math.inf
        intervals = [x and (max(x[0], least), x[1]) for x in map(negated, around)]
        interval = intervals[0 if result.alpha == 1 else 2]
        cvar = result.mean if result.alpha == 1 else result.cvar
        figures = 0 - result.mean, 0 - result.var, 0 - cvar
        ends = intervals[0], intervals[1], interval
        verdict = (
            None if cost.limit is None else _verdict(values, result.alpha, interval, cost.limit)
        )
        return cls(result.alpha, *figures, *ends, cost.limit, verdict, values, cost, result)

    @property
    def figure(self) -> str:
        """Internal: what `cvar` is, in words."""
        return "mean" if self.alpha == 1 else "CVaR"

    @property
    def excess(self) -> float:
        """Internal: by how much it is over its limit, as a share of that."""
        limit = self.limit or 0
        return (self.cvar - limit) / (abs(limit) or 1)

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {part.name: getattr(self, part.name) for part in fields(self) if part.repr}


def _verdict(values: Tensor, alpha: float, interval: Interval, limit: float) -> str:
    if interval is None:
        return "cannot tell"
    allowed = limit + _ROUNDING * abs(limit)
    # A limit of zero is broken by a single cost, however rare that is.
    if interval[0] > allowed or (values.min() >= limit and values.max() > allowed):
        return "not met"
    is_chance = alpha == 1 and 0 < limit < 1 and not values.any()
    unproven = is_chance and limit * len(values) < _UNSEEN_EVENTS
    return "met" if interval[1] <= allowed and not unproven else "cannot tell"
