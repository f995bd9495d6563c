"""Each objective as a loss, and as a score of an evaluation."""

from typing import Any

from torch_cvar.algorithms._options import LearnerOptions
from torch_cvar.losses import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    RiskLoss,
    SpectralRiskLoss,
)
from torch_cvar.risk import Wang, spectral_risk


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


def score_of(options: LearnerOptions, result: Any) -> list[float]:
    """Of an `Evaluation`. Lists compare by their first difference."""
    match options.objective:
        case "mean":
            return [result.mean]
        case "mean-cvar":
            return [result.mean + options.cvar_weight * (result.cvar - result.mean)]
        case "wang":
            wang = Wang(options.aversion)
            return [spectral_risk(result.returns, wang, log_weights=result.log_weights).item()]
        case "constrained":
            return [min(result.cvar, options.bound or 0.0), result.mean]
    return [result.cvar, result.mean]
