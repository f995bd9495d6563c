"""The empirical quantile, plain and weighted, along the last dimension of checked tensors."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_cvar.risk._checks import readable

Warn = Callable[[str], None]

_LARGE, _STRIDE = 50_000, 61


def _tail_mass(alpha: float, count: int) -> float:
    """Just under alpha * N: 0.07 * 100 is just over 7 in floating point, and means 7."""
    return count * (alpha - min(1e-15, alpha * 1e-9))


def tail_rank(alpha: float, count: int) -> int:
    """The VaR's place among the sorted returns, counted from 1."""
    return math.ceil(_tail_mass(alpha, count))


def bounded_weights(log_weights: Tensor) -> Tensor:
    """The weights, limited to e * N so that none overflows.

    This changes no tail: a weight of N fills any tail by itself, so its episode is the VaR or lies
    above it.
    """
    return log_weights.clamp(max=math.log(log_weights.shape[-1]) + 1).exp()


def _at_rank(returns: Tensor, rank: int) -> Tensor:
    # Not kthvalue, which takes quadratic time on some orders of input.
    return returns.topk(rank, largest=False, sorted=False).values.amax(-1, keepdim=True)


def _shortlist(returns: Tensor, rank: int) -> Tensor:
    """Some of the returns, with the `rank` smallest among them. It makes a large batch cheaper."""
    if returns.shape[-1] < max(4 * rank, _LARGE) or returns.ndim > 1 or not readable(returns):
        return returns
    # A sample's quantile, with a wide margin. If it is too low after all, keep everything.
    bound = _at_rank(returns[::_STRIDE], 5 * rank // (4 * _STRIDE) + 20)
    lowest = returns[returns <= bound]
    return lowest if len(lowest) >= rank else returns


def quantile(returns: Tensor, alpha: float, log_weights: Tensor | None, warn: Warn) -> Tensor:
    """The VaR, with a last dimension of size 1."""
    count = returns.shape[-1]
    if log_weights is None:
        rank = tail_rank(alpha, count)
        return _at_rank(_shortlist(returns, rank), rank)
    ordered, order = returns.sort()
    mass = bounded_weights(log_weights).gather(-1, order).cumsum(-1)
    if readable(mass) and (mass[..., -1] < alpha * count * (1 - 1e-9)).any():
        warn(
            "The importance weights average less than alpha, so the largest return stands in for "
            "the VaR. Check that log_weights is log(f / g), or use a proposal nearer to f."
        )
    below = (mass < _tail_mass(alpha, count)).sum(-1, keepdim=True)
    return ordered.gather(-1, below.clamp(max=count - 1))


def effective_size(terms: Any) -> float:
    """Kish's effective sample size of an array of terms that are zero or more."""
    if not (largest := terms.max() if len(terms) else 0):
        return 0.0
    return float((terms / largest).sum() ** 2 / ((terms / largest) ** 2).sum())


def effective_tail_size(returns: Tensor, var: Tensor, log_weights: Tensor) -> Tensor:
    """Kish's effective sample size, sum(w)^2 / sum(w^2), of the episodes at or below the VaR."""
    tail = torch.where(returns <= var, log_weights, -math.inf)
    return tail.softmax(-1).square().sum(-1).reciprocal().nan_to_num(0)
