"""Policies from elsewhere: functions, modules, Stable-Baselines3 models and exported files."""

from torch_cvar.policies.outside._base import OutsidePolicy, plays_alone
from torch_cvar.policies.outside._checked_actions import rows_of_batch, rows_of_singles
from torch_cvar.policies.outside._loading import described, is_run, policy_from
from torch_cvar.policies.outside._sb3_predictor import Predictor, load_model
