"""The risk-neutral objective."""

from torch import Tensor

from torch_cvar.risk._checks import Values, checked_batch, require


def mean_advantages(returns: Values, *, log_weights: Values | None = None, dim: int = -1) -> Tensor:
    """`w * (R - mean)`: plain policy gradient, with the batch's mean as the baseline.

    >>> mean_advantages([1, 2, 6]).tolist()
    [-2.0, -1.0, 3.0]
    """
    returns, log_weights = checked_batch(returns, log_weights, dim)
    return centred(returns.detach(), log_weights).movedim(-1, dim)


def weighted_mean(returns: Tensor, log_weights: Tensor | None) -> Tensor:
    """The self-normalised mean, with a last dimension of size 1."""
    if log_weights is None:
        return returns.mean(-1, keepdim=True)
    return (log_weights.softmax(-1) * returns).sum(-1, keepdim=True).to(returns.dtype)


def centred(returns: Tensor, log_weights: Tensor | None) -> Tensor:
    return reweighted(returns - weighted_mean(returns, log_weights), log_weights)


def reweighted(advantages: Tensor, log_weights: Tensor | None) -> Tensor:
    """Apply the likelihood ratios, for objectives in which any episode can count."""
    if log_weights is not None:
        advantages = (advantages * log_weights.exp()).to(advantages.dtype)
    require(
        advantages.isfinite(),
        "the advantages overflow: the returns or the log_weights are too large. For the weights, "
        "use a proposal nearer to the true distribution, self_normalize or max_weight",
    )
    return advantages
