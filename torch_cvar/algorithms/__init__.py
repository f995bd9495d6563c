"""The update rules. Each takes a policy, a source of experience and its own settings."""

from torch_cvar.algorithms._learner import Learner, Purpose, Report, seed_for
from torch_cvar.algorithms._ranks import Ranks, joined_ranks, launch_id, restart_count
from torch_cvar.algorithms.capped._actors import SPREAD_STEP
from torch_cvar.algorithms.capped._context import SETTLED_UPDATES, ContextScale, scaling_rate
from torch_cvar.algorithms.capped._objective import CappedObjective
from torch_cvar.algorithms.capped._ppo import (
    ENTROPY,
    EPOCHS,
    CappedPPO,
    CappedPPOSettings,
    minibatches,
    warm_up,
)
from torch_cvar.algorithms.gcvar import GCVaR, GCVaRSettings

__all__ = [
    "ENTROPY",
    "EPOCHS",
    "SETTLED_UPDATES",
    "SPREAD_STEP",
    "CappedObjective",
    "CappedPPO",
    "CappedPPOSettings",
    "ContextScale",
    "GCVaR",
    "GCVaRSettings",
    "Learner",
    "Purpose",
    "Ranks",
    "Report",
    "joined_ranks",
    "launch_id",
    "minibatches",
    "restart_count",
    "scaling_rate",
    "seed_for",
    "warm_up",
]
