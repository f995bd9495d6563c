"""The capped objective, and PPO over it. docs/algorithms.md explains the method."""

from torch_cvar.algorithms.capped._constants import ENTROPY
from torch_cvar.algorithms.capped._context import SETTLED_UPDATES, scaling_rate
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._networks import Fitting
from torch_cvar.algorithms.capped._objective import CappedObjective, Goal
from torch_cvar.algorithms.capped._ppo import (
    CappedPPO,
    CappedPPOSettings,
    minibatches,
)
from torch_cvar.algorithms.capped._rows import Rows, by_copy

__all__ = [
    "ENTROPY",
    "SETTLED_UPDATES",
    "CappedObjective",
    "CappedPPO",
    "CappedPPOSettings",
    "Fitting",
    "Goal",
    "Inputs",
    "Rows",
    "by_copy",
    "minibatches",
    "scaling_rate",
]
