"""Intervals from episodes of a proposal, each with its likelihood ratio."""

import math

import numpy as np

from torch_cvar.evaluation._intervals import ENOUGH, Interval, Z, around

_LEAST_MEAN_WEIGHT = 0.5  # In alphas.


def fills_the_tail(weights: np.ndarray, alpha: float) -> bool:
    return bool(weights.mean() >= alpha * _LEAST_MEAN_WEIGHT)


def weighted_tail_interval(
    cvar: float, var: float, returns: np.ndarray, weights: np.ndarray, alpha: float
) -> Interval:
    terms = tail_terms(var, returns, weights, alpha)
    return None if terms is None else around(cvar, terms)


def tail_terms(
    var: float, returns: np.ndarray, weights: np.ndarray, alpha: float
) -> np.ndarray | None:
    """The terms whose mean is as uncertain as the CVaR, or None if too few episodes count.

    Where the VaR rests on a heavy episode or two, more like them may lie under it unseen. So the
    shortfalls are taken from the first return at which ten episodes' worth of weight is in.
    """
    order = np.argsort(returns)
    ordered, mass = returns[order], weights[order]
    size = mass.cumsum() ** 2 / ((mass**2).cumsum() + 1e-300)
    last_of_ties = np.append(ordered[1:] > ordered[:-1], True)
    settled = ordered[(size >= ENOUGH) & (ordered >= var) & last_of_ties]
    return weights * np.minimum(returns - settled[0], 0) / alpha if len(settled) else None


def weighted_quantile_interval(
    var: float, returns: np.ndarray, weights: np.ndarray, alpha: float
) -> Interval:
    """The returns between which the weighted share below may be alpha."""
    order, count = np.argsort(returns), len(returns)
    below = weights * (returns <= var)
    if below.sum() ** 2 < ENOUGH * (below @ below):
        return None
    margin = Z * below.std() / math.sqrt(count)
    low, high = np.searchsorted(weights[order].cumsum() / count, (alpha - margin, alpha + margin))
    if margin >= alpha:  # Ties with the VaR carry most of that weight, so judge by the rest.
        strictly = below * (returns < var)
        sure = strictly.mean() + Z * strictly.std() / math.sqrt(count) < alpha
        return (var, var) if sure else None
    return (returns[order[low]].item(), returns[order[high]].item()) if high < count else None
