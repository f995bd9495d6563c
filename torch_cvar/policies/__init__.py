"""Policies: modules that map a batch of observations to logits or a `Distribution`."""

from torch_cvar.policies._capped import CONTEXT_SIZE, BudgetWaves, CappedPolicy
from torch_cvar.policies._gaussian import GaussianPolicy
from torch_cvar.policies._layers import Standardizer, moments, network
from torch_cvar.policies._softmax import CategoricalPolicy, LinearSoftmaxPolicy, MLPSoftmaxPolicy

__all__ = [
    "CONTEXT_SIZE",
    "BudgetWaves",
    "CappedPolicy",
    "CategoricalPolicy",
    "GaussianPolicy",
    "LinearSoftmaxPolicy",
    "MLPSoftmaxPolicy",
    "Standardizer",
    "moments",
    "network",
]
