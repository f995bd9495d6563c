"""VaR, CVaR and the advantages of Tamar, Glassner and Mannor's GCVaR estimator."""

import math

import torch
from torch import Tensor

from torch_cvar.risk._checks import (
    Values,
    Warner,
    checked_alpha,
    checked_batch,
    readable,
    warn_if_confidence_level,
)
from torch_cvar.risk._quantile import (
    Warn,
    bounded_weights,
    effective_tail_size,
    quantile,
    tail_rank,
)

_MODEST = math.log(4)  # A log-weight that a proposal mixed with the true distribution can give.


def value_at_risk(
    returns: Values, alpha: float, *, log_weights: Values | None = None, dim: int = -1
) -> Tensor:
    """The `ceil(alpha * N)`-th smallest return, never interpolated.

    With weights `w`, it is the smallest return `z` at which `sum(w[R <= z]) / N >= alpha`.

    Args:
        returns: Rewards, so higher is better. Half precision gives a float32 result, and integers
            and lists a float64 one.
        alpha: The mass of the worst tail, in (0, 1].
        log_weights: `log(f / g)` for samples drawn from `g`, in the shape of `returns`. They are
            detached, and not normalised.
        dim: The dimension that holds the samples. The result lacks it.

    >>> value_at_risk(torch.tensor([4.0, 1.0, 3.0, 2.0]), 0.5)
    tensor(2.)
    """
    returns, log_weights = checked_batch(returns, log_weights, dim)
    return quantile(returns, _alpha(alpha), log_weights, Warner()).squeeze(-1)


def conditional_value_at_risk(
    returns: Values, alpha: float, *, log_weights: Values | None = None, dim: int = -1
) -> Tensor:
    """The mean of the worst `alpha` of the returns: `VaR + mean(w * min(R - VaR, 0)) / alpha`.

    It is exact for ties and for a fractional `alpha * N`, and differentiable in the returns. The
    arguments are those of `value_at_risk`.

    >>> conditional_value_at_risk(torch.tensor([4.0, 1.0, 3.0, 2.0]), 0.5)
    tensor(1.5000)
    """
    returns, log_weights = checked_batch(returns, log_weights, dim)
    alpha = _alpha(alpha)
    return tail_mean(returns, quantile(returns, alpha, log_weights, Warner()), alpha, log_weights)


def cvar_advantages(
    returns: Values, alpha: float, *, log_weights: Values | None = None, dim: int = -1
) -> Tensor:
    """`w * min(R - VaR, 0) / alpha`, detached and in the shape of `returns`.

    The gradient of `mean(advantages * log_probs)` is GCVaR, or IS_GCVaR with weights. The arguments
    are those of `value_at_risk`.

    >>> cvar_advantages(torch.tensor([4.0, 1.0, 3.0, 2.0]), 0.5)
    tensor([ 0., -2.,  0.,  0.])
    """
    returns, log_weights = checked_batch(returns, log_weights, dim)
    return tail_advantages(returns.detach(), _alpha(alpha), log_weights, Warner()).movedim(-1, dim)


def _alpha(alpha: float) -> float:
    alpha = checked_alpha(alpha)
    warn_if_confidence_level(alpha, Warner())
    return alpha


def _weighted(shortfalls: Tensor, log_weights: Tensor | None) -> Tensor:
    if log_weights is None:
        return shortfalls
    return shortfalls * bounded_weights(log_weights).to(shortfalls.dtype)


def tail_mean(returns: Tensor, var: Tensor, alpha: float, log_weights: Tensor | None) -> Tensor:
    # Unlike clamp, this passes no gradient at a tie, which leaves the VaR its exact share.
    shortfalls = torch.where(returns < var, returns - var, 0)
    return var.squeeze(-1) + _weighted(shortfalls, log_weights).mean(-1) / alpha


def tail_advantages(
    returns: Tensor, alpha: float, log_weights: Tensor | None, warn: Warn
) -> Tensor:
    var = quantile(returns, alpha, log_weights, warn)
    advantages = _weighted((returns - var).clamp_(max=0), log_weights).div_(alpha)
    if readable(returns) and returns.numel():
        _diagnose(returns, var, advantages, alpha, log_weights, warn)
    return advantages


def _diagnose(
    returns: Tensor,
    var: Tensor,
    advantages: Tensor,
    alpha: float,
    log_weights: Tensor | None,
    warn: Warn,
) -> None:
    lowest = advantages.min().item()
    if not lowest > -torch.inf:
        raise ValueError(f"the advantages overflow {returns.dtype}: scale the returns down")
    if log_weights is not None:
        size = (returns <= var).sum(-1)
        # The VaR's own episode has no gradient, so an ordinary weight on it drowns nothing.
        idle = (returns == var) & (log_weights <= _MODEST)
        effective = torch.maximum(
            effective_tail_size(returns, var, log_weights),
            effective_tail_size(returns, var, log_weights.masked_fill(idle, -math.inf)),
        )
        if ((effective < 0.02 * size) | ((effective < 2) & (size >= 10))).any():
            warn(
                "The tail's effective sample size has collapsed: a few importance weights dwarf "
                "the rest. Use a proposal nearer to the true distribution, or more episodes."
            )
    if lowest < 0:
        return
    if tail_rank(alpha, returns.shape[-1]) == 1 and (log_weights is None or not log_weights.any()):
        warn(
            "The CVaR gradient is zero because alpha * N <= 1: the tail is the VaR alone. Use well "
            "over 1 / alpha episodes in a batch or group, a larger alpha, or importance sampling."
        )
    else:
        warn(
            "The CVaR gradient is zero because the whole tail ties with the VaR, as happens with "
            "0/1 rewards or a policy that always fails. Use a larger alpha, a finer reward, or "
            "MeanCVaRLoss."
        )
