"""Intervals from episodes of a proposal, each with its likelihood ratio."""

import math

import numpy as np

from torch_cvar.evaluation._intervals import ENOUGH, Interval

_LEAST_MEAN_WEIGHT = 0.5  # In alphas.


def fills_the_tail(weights: np.ndarray, alpha: float) -> bool:
    return bool(weights.mean() >= alpha * _LEAST_MEAN_WEIGHT)


def weighted_quantile_interval(
    var: float, returns: np.ndarray, weights: np.ndarray, alpha: float, z: float
) -> Interval:
    """The returns between which the weighted share below may be alpha."""
    order, count = np.argsort(returns), len(returns)
    below = weights * (returns <= var)
    if below.sum() ** 2 < ENOUGH * (below @ below):
        return None
    margin = z * below.std() / math.sqrt(count)
    low, high = np.searchsorted(weights[order].cumsum() / count, (alpha - margin, alpha + margin))
    if margin >= alpha:  # Ties with the VaR carry most of that weight, so judge by the rest.
        strictly = below * (returns < var)
        sure = strictly.mean() + z * strictly.std() / math.sqrt(count) < alpha
        return (var, var) if sure else None
    return (returns[order[low]].item(), returns[order[high]].item()) if high < count else None
