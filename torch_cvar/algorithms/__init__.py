"""The update rules. Each takes a policy, a source of experience and its own settings."""

from torch_cvar.algorithms._cap_search import CapSearch, SecondCap, annealed_level, second_cap
from torch_cvar.algorithms._critic import ShortfallCritic, generalized_advantages, trace_decay
from torch_cvar.algorithms._gcvar import GCVaR, GCVaRSettings
from torch_cvar.algorithms._learner import (
    Learner,
    Purpose,
    Report,
    gradients,
    seed_for,
    set_step_size,
)
from torch_cvar.algorithms._ranks import Ranks, joined_ranks, launch_id, restart_count

__all__ = [
    "CapSearch",
    "GCVaR",
    "GCVaRSettings",
    "Learner",
    "Purpose",
    "Ranks",
    "Report",
    "SecondCap",
    "ShortfallCritic",
    "annealed_level",
    "generalized_advantages",
    "gradients",
    "joined_ranks",
    "launch_id",
    "restart_count",
    "second_cap",
    "seed_for",
    "set_step_size",
    "trace_decay",
]
