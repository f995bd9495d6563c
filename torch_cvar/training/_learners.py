"""From a run's options to an update rule, which knows nothing of them."""

from dataclasses import fields
from typing import Any

from torch_cvar.algorithms import GCVaR, GCVaRSettings, Ranks
from torch_cvar.losses import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    RiskLoss,
    SpectralRiskLoss,
)
from torch_cvar.policies import LinearSoftmaxPolicy
from torch_cvar.risk import Wang
from torch_cvar.runs import Config, OptionError
from torch_cvar.sampling import EpisodeSampler


def _settings(kind: Any, config: Config) -> Any:
    return kind(**{part.name: getattr(config, part.name) for part in fields(kind)})


def _criterion(config: Config) -> RiskLoss:
    match config.objective:
        case "mean":
            return PolicyGradientLoss(alpha=config.alpha, distributed=True)
        case "mean-cvar":
            return MeanCVaRLoss(config.alpha, config.cvar_weight, distributed=True)
        case "wang":
            return SpectralRiskLoss(Wang(config.aversion), alpha=config.alpha, distributed=True)
        case "constrained":
            return ConstrainedCVaRLoss(config.alpha, config.bound or 0.0, distributed=True)
    return CVaRSurrogateLoss(config.alpha, distributed=True)


def gcvar(config: Config, sampler: EpisodeSampler, linear: EpisodeSampler, ranks: Ranks) -> GCVaR:
    if config.linear_iterations and linear is sampler:
        raise OptionError("--linear-iterations needs an environment with per-action features")
    if config.optimizer == "natural" and type(sampler.policy) is not LinearSoftmaxPolicy:
        raise OptionError("--optimizer natural needs --policy linear, over per-action features")
    return GCVaR(_settings(GCVaRSettings, config), _criterion(config), sampler, linear, ranks)
