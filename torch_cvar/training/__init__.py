"""Training runs: the defaults, the loop and its progress."""

from torch_cvar.runs import Run, RunError, load_policy
from torch_cvar.training._display import wrapped
from torch_cvar.training._presets import given_again, new_config
from torch_cvar.training._progress import ProgressLine
from torch_cvar.training._seeds import discard_if_none_started, folder_of_seeds, lay_out_seeds
from torch_cvar.training._train import finished_run, train

__all__ = [
    "ProgressLine",
    "Run",
    "RunError",
    "discard_if_none_started",
    "finished_run",
    "folder_of_seeds",
    "given_again",
    "lay_out_seeds",
    "load_policy",
    "new_config",
    "train",
    "wrapped",
]
