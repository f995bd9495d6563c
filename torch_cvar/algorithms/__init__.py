"""The update rules. Each takes a policy, a source of experience and its own settings."""

from torch_cvar.algorithms._actors import SPREAD_STEP
from torch_cvar.algorithms._capped_objective import CappedObjective
from torch_cvar.algorithms._capped_ppo import (
    EPOCHS,
    CappedPPO,
    CappedPPOSettings,
    entropy_share,
    minibatches,
    warm_up,
)
from torch_cvar.algorithms._gcvar import GCVaR, GCVaRSettings
from torch_cvar.algorithms._inputs import scaling_rate
from torch_cvar.algorithms._learner import Purpose, seed_for
from torch_cvar.algorithms._ranks import Ranks, joined_ranks, launch_id, restart_count

__all__ = [
    "EPOCHS",
    "SPREAD_STEP",
    "CappedObjective",
    "CappedPPO",
    "CappedPPOSettings",
    "GCVaR",
    "GCVaRSettings",
    "Purpose",
    "Ranks",
    "entropy_share",
    "joined_ranks",
    "launch_id",
    "minibatches",
    "restart_count",
    "scaling_rate",
    "seed_for",
    "warm_up",
]
