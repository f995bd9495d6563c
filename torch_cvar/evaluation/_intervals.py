"""95% confidence intervals that allow for skew."""

import math

import numpy as np

Interval = tuple[float, float] | None

Z = 1.959964  # The normal distribution's 97.5% point.
ENOUGH = 10  # With fewer episodes behind a figure, no interval can be trusted.


def has_a_tail(alpha: float, count: int) -> bool:
    """Whether the worst `alpha` of this many plain episodes is at least one episode."""
    return alpha * count >= 1 - 1e-9


def around(centre: float, influence: np.ndarray) -> Interval:
    """For an estimate that is as uncertain as the mean of `influence`.

    A sample that missed its rare disasters also looks narrow, so a symmetric interval fails on
    that side. This is Hall's cubic transformation of the t statistic ("On the removal of skewness
    by transformation", 1992), which corrects for that to the order of a studentised bootstrap.
    """
    if (count := len(influence)) < ENOUGH:
        return None
    gaps = influence - influence.mean()
    if not (unit := np.abs(gaps).max()):
        return centre, centre
    gaps /= unit
    squares = gaps * gaps
    spread = math.sqrt(squares.sum() / (count - 1))
    skew = (squares * gaps).sum() / spread**3 / count**1.5

    def reach(z: float) -> float:
        t = z if abs(skew) < 1e-8 else 3 / skew * (math.cbrt(1 + skew * (z - skew / 6)) - 1)
        return float(centre - t * spread * unit / math.sqrt(count))

    return reach(Z), reach(-Z)


def quantile_interval(returns: np.ndarray, alpha: float) -> Interval:
    """Two order statistics, from the binomial count of returns below the true VaR."""
    count = len(returns)
    margin = Z * math.sqrt(count * alpha * (1 - alpha))
    low, high = math.floor(count * alpha - margin), math.ceil(count * alpha + margin) + 1
    if low < 1 or high > count:
        return None
    ordered = np.partition(returns, (low - 1, high - 1))
    return ordered[low - 1].item(), ordered[high - 1].item()
