"""Policies: modules that map a batch of observations to logits or a `Distribution`."""

from torch_cvar.policies._capped import CONTEXT_SIZE, INPUT_LIMIT, BudgetWaves, CappedPolicy
from torch_cvar.policies._compound import ImageFeatures, MixedPolicy, coarsened
from torch_cvar.policies._gaussian import (
    PULL,
    GaussianPolicy,
    action_units,
    limit_noise,
    own_bounds,
    pulled_inside,
    reopen_noise,
    unclipped,
)
from torch_cvar.policies._layers import Standardizer, centres_in_double, moments, network
from torch_cvar.policies._scaling import RunningScale
from torch_cvar.policies._softmax import CategoricalPolicy, LinearSoftmaxPolicy, MLPSoftmaxPolicy

__all__ = [
    "CONTEXT_SIZE",
    "INPUT_LIMIT",
    "PULL",
    "BudgetWaves",
    "CappedPolicy",
    "CategoricalPolicy",
    "GaussianPolicy",
    "ImageFeatures",
    "LinearSoftmaxPolicy",
    "MLPSoftmaxPolicy",
    "MixedPolicy",
    "RunningScale",
    "Standardizer",
    "action_units",
    "centres_in_double",
    "coarsened",
    "limit_noise",
    "moments",
    "network",
    "own_bounds",
    "pulled_inside",
    "reopen_noise",
    "unclipped",
]
