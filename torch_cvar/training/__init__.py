"""Training runs: the defaults, the loop and its progress."""

from torch_cvar.runs import Run, RunError, load_policy
from torch_cvar.training._presets import new_config
from torch_cvar.training._train import finished_run, train

__all__ = ["Run", "RunError", "finished_run", "load_policy", "new_config", "train"]
