"""Each objective as a loss, and as a figure of some episodes."""

from torch import Tensor

from torch_cvar.algorithms._options import LearnerOptions
from torch_cvar.losses import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    RiskLoss,
    SpectralRiskLoss,
)
from torch_cvar.risk import Wang, quantile, silent, spectral_risk, tail_mean, weighted_mean


def criterion_of(options: LearnerOptions) -> RiskLoss:
    match options.objective:
        case "mean":
            return PolicyGradientLoss(alpha=options.alpha, distributed=True)
        case "mean-cvar":
            return MeanCVaRLoss(options.alpha, options.cvar_weight, distributed=True)
        case "wang":
            return SpectralRiskLoss(Wang(options.aversion), alpha=options.alpha, distributed=True)
        case "constrained":
            return ConstrainedCVaRLoss(options.alpha, options.bound or 0.0, distributed=True)
    return CVaRSurrogateLoss(options.alpha, distributed=True)


def objective_value(options: LearnerOptions, returns: Tensor, log_weights: Tensor | None) -> Tensor:
    """Along the last dimension. For `constrained` and `frontier`, it is the CVaR at `alpha`."""
    if options.objective == "wang":
        return spectral_risk(returns, Wang(options.aversion), log_weights=log_weights)
    mean = weighted_mean(returns, log_weights).squeeze(-1)
    var = quantile(returns, options.alpha, log_weights, silent)
    cvar = tail_mean(returns, var, options.alpha, log_weights)
    return mean.lerp(cvar, options.tail_weight)
