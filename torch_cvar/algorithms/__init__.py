"""The update rules. Each takes a policy, a source of experience and its own settings."""

from torch_cvar.algorithms._actors import SPREAD_STEP
from torch_cvar.algorithms._capped_objective import CappedObjective
from torch_cvar.algorithms._capped_ppo import (
    ENTROPY,
    EPOCHS,
    CappedPPO,
    CappedPPOSettings,
    minibatches,
    warm_up,
)
from torch_cvar.algorithms._context import SETTLED_UPDATES, ContextScale, scaling_rate
from torch_cvar.algorithms._gcvar import GCVaR, GCVaRSettings
from torch_cvar.algorithms._learner import Purpose, Report, seed_for
from torch_cvar.algorithms._proposal import ConditionsProposal, Proposal, ProposalSettings
from torch_cvar.algorithms._ranks import Ranks, joined_ranks, launch_id, restart_count

__all__ = [
    "ENTROPY",
    "EPOCHS",
    "SETTLED_UPDATES",
    "SPREAD_STEP",
    "CappedObjective",
    "CappedPPO",
    "CappedPPOSettings",
    "ConditionsProposal",
    "ContextScale",
    "GCVaR",
    "GCVaRSettings",
    "Proposal",
    "ProposalSettings",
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
