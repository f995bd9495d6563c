"""Policies: modules that map a batch of observations to logits or a `Distribution`."""

from torch_cvar.policies._capped import CappedPolicy
from torch_cvar.policies._gaussian import GaussianPolicy
from torch_cvar.policies._softmax import CategoricalPolicy, LinearSoftmaxPolicy, MLPSoftmaxPolicy

__all__ = [
    "CappedPolicy",
    "CategoricalPolicy",
    "GaussianPolicy",
    "LinearSoftmaxPolicy",
    "MLPSoftmaxPolicy",
]
