"""The update rules. Each takes a policy, a source of experience and its own settings."""

from torch_cvar.algorithms._learner import Learner, Purpose, Report, seed_for
from torch_cvar.algorithms._ranks import Ranks, joined_ranks, launch_id, restart_count

__all__ = [
    "Learner",
    "Purpose",
    "Ranks",
    "Report",
    "joined_ranks",
    "launch_id",
    "restart_count",
    "seed_for",
]
