"""Losses whose autograd gradient is minus a risk objective's policy gradient."""

from torch_cvar.losses._base import RiskLoss
from torch_cvar.losses._constrained import ConstrainedCVaRLoss
from torch_cvar.losses._gather import gather, raise_on_all_ranks, world_size
from torch_cvar.losses._objectives import (
    CVaRSurrogateLoss,
    ImportanceWeightedCVaRLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    SpectralRiskLoss,
)
from torch_cvar.losses._stats import BatchStats
from torch_cvar.losses._surrogate import sum_by_episode, surrogate_loss
