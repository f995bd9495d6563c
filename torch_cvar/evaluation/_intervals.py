"""95% confidence intervals that allow for skew."""

import math

import numpy as np
from scipy.special import stdtrit

from torch_cvar.evaluation._dependence import Dependence

Interval = tuple[float, float] | None

Z = 1.959964  # The normal distribution's 97.5% point.
ENOUGH = 10  # With fewer episodes behind a figure, no interval can be trusted.


def has_a_tail(alpha: float, count: int) -> bool:
    """Whether the worst `alpha` of this many plain episodes is at least one episode."""
    return alpha * count >= 1 - 1e-9


def has_enough(count: int, dependence: Dependence | None) -> bool:
    """Whether this many episodes are worth enough independent ones for any interval."""
    return (dependence.independent_scenarios if dependence else count) >= ENOUGH


def around(
    centre: float, influence: np.ndarray, dependence: Dependence | None, *, symmetric: bool = False
) -> Interval:
    """For an estimate that is as uncertain as the mean of `influence`.

    A sample that missed its rare disasters also looks narrow, so a symmetric interval fails on
    that side. This is Hall's cubic transformation of the t statistic ("On the removal of skewness
    by transformation", 1992), which corrects for that to the order of a studentised bootstrap.
    With `symmetric`, neither end is nearer than in a symmetric interval.
    """
    count, z = float(len(influence)), Z
    if not has_enough(len(influence), dependence):
        return None
    gaps = influence - influence.mean()
    if dependence:  # The blocks overlap, which gives half as many degrees of freedom again.
        gaps, count = dependence.block_means(gaps), dependence.scenarios / dependence.block
        z = stdtrit(1.5 * (count - 1), 0.975).item()
    if not (unit := np.abs(gaps).max()):
        return centre, centre
    gaps /= unit
    squares = gaps * gaps
    spread = math.sqrt(squares.mean() * count / (count - 1))
    skew = (squares * gaps).mean() / spread**3 / math.sqrt(count)

    def reach(z: float) -> float:
        t = z if abs(skew) < 1e-8 else 3 / skew * (math.cbrt(1 + skew * (z - skew / 6)) - 1)
        t = max(t, z, key=abs) if symmetric else t
        return float(centre - t * spread * unit / math.sqrt(count))

    return reach(z), reach(-z)


def tail_z(dependence: Dependence | None) -> float:
    """For the count of episodes under a threshold near the VaR, in binomial standard errors."""
    return Z * math.sqrt(dependence.tail_inflation) if dependence else Z


def quantile_interval(returns: np.ndarray, alpha: float, z: float) -> Interval:
    """Two order statistics, from the binomial count of returns below the true VaR."""
    count = len(returns)
    margin = z * math.sqrt(count * alpha * (1 - alpha))
    low, high = math.floor(count * alpha - margin), math.ceil(count * alpha + margin) + 1
    if low < 1 or high > count:
        return None
    ordered = np.partition(returns, (low - 1, high - 1))
    return ordered[low - 1].item(), ordered[high - 1].item()
