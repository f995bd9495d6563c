"""Optimise the worst outcomes in PyTorch.

Returns are rewards, so higher is better, and `alpha` is the mass of the worst tail.
"""

from typing import TYPE_CHECKING

from torch_cvar._lazy import on_demand as _on_demand

if TYPE_CHECKING:
    from torch_cvar.any_policy import evaluate_policy
    from torch_cvar.evaluation import Evaluation, Replay, evaluate
    from torch_cvar.importance import fit_proposal
    from torch_cvar.integrations.vector import CVaRVectorWrapper
    from torch_cvar.losses import (
        BatchStats,
        ConstrainedCVaRLoss,
        CVaRSurrogateLoss,
        ImportanceWeightedCVaRLoss,
        MeanCVaRLoss,
        PolicyGradientLoss,
        RiskLoss,
        SpectralRiskLoss,
        sum_by_episode,
        surrogate_loss,
    )
    from torch_cvar.optim import (
        Box,
        HarmonicLR,
        L2Ball,
        ProjectedOptimizer,
        ProjectedSGD,
        Simplex,
        growing_batch_size,
        natural_gradient_,
    )
    from torch_cvar.policies import (
        CappedPolicy,
        CategoricalPolicy,
        GaussianPolicy,
        LinearSoftmaxPolicy,
        MLPSoftmaxPolicy,
    )
    from torch_cvar.risk import (
        CVaRWarning,
        Wang,
        conditional_value_at_risk,
        cvar_advantages,
        mean_advantages,
        spectral_advantages,
        spectral_risk,
        value_at_risk,
    )
    from torch_cvar.runs import Run, RunError, load_policy
    from torch_cvar.sampling import Agent, Episodes, EpisodeSampler
    from torch_cvar.training import train

__version__ = "0.1.0"

__all__ = [
    "Agent",
    "BatchStats",
    "Box",
    "CVaRSurrogateLoss",
    "CVaRVectorWrapper",
    "CVaRWarning",
    "CappedPolicy",
    "CategoricalPolicy",
    "ConstrainedCVaRLoss",
    "EpisodeSampler",
    "Episodes",
    "Evaluation",
    "GaussianPolicy",
    "HarmonicLR",
    "ImportanceWeightedCVaRLoss",
    "L2Ball",
    "LinearSoftmaxPolicy",
    "MLPSoftmaxPolicy",
    "MeanCVaRLoss",
    "PolicyGradientLoss",
    "ProjectedOptimizer",
    "ProjectedSGD",
    "Replay",
    "RiskLoss",
    "Run",
    "RunError",
    "Simplex",
    "SpectralRiskLoss",
    "Wang",
    "conditional_value_at_risk",
    "cvar_advantages",
    "evaluate",
    "evaluate_policy",
    "fit_proposal",
    "growing_batch_size",
    "load_policy",
    "mean_advantages",
    "natural_gradient_",
    "spectral_advantages",
    "spectral_risk",
    "sum_by_episode",
    "surrogate_loss",
    "train",
    "value_at_risk",
]

_HOMES = {
    "losses": (
        "BatchStats",
        "ConstrainedCVaRLoss",
        "CVaRSurrogateLoss",
        "ImportanceWeightedCVaRLoss",
        "MeanCVaRLoss",
        "PolicyGradientLoss",
        "RiskLoss",
        "SpectralRiskLoss",
        "sum_by_episode",
        "surrogate_loss",
    ),
    "optim": (
        "Box",
        "HarmonicLR",
        "L2Ball",
        "ProjectedOptimizer",
        "ProjectedSGD",
        "Simplex",
        "growing_batch_size",
        "natural_gradient_",
    ),
    "policies": (
        "CappedPolicy",
        "CategoricalPolicy",
        "GaussianPolicy",
        "LinearSoftmaxPolicy",
        "MLPSoftmaxPolicy",
    ),
    "risk": (
        "CVaRWarning",
        "Wang",
        "conditional_value_at_risk",
        "cvar_advantages",
        "mean_advantages",
        "spectral_advantages",
        "spectral_risk",
        "value_at_risk",
    ),
    "sampling": ("Agent", "Episodes", "EpisodeSampler"),
    "importance": ("fit_proposal",),
    "evaluation": ("Evaluation", "Replay", "evaluate"),
    "runs": ("Run", "RunError", "load_policy"),
    "training": ("train",),
    "any_policy": ("evaluate_policy",),
    "integrations.vector": ("CVaRVectorWrapper",),
}
__getattr__ = _on_demand(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
