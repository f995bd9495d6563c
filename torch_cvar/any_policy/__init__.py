"""Judging any policy: a function, a module, a Stable-Baselines3 model, a run or a file."""

from torch_cvar.any_policy._evaluate import Candidate, evaluate_policy, plays_alone
from torch_cvar.any_policy._loading import described, is_run, policy_from

__all__ = ["Candidate", "described", "evaluate_policy", "is_run", "plays_alone", "policy_from"]
