"""Training runs: the defaults, the loop and its progress."""

from torch_cvar.runs import Run, RunError, load_policy
from torch_cvar.training._display import wrapped
from torch_cvar.training._loop import exit_for
from torch_cvar.training._presets import given_again, new_config
from torch_cvar.training._progress import ProgressLine
from torch_cvar.training._seeds import SeedFolders, folder_of_seeds
from torch_cvar.training._train import finished_run, train

__all__ = [
    "ProgressLine",
    "Run",
    "RunError",
    "SeedFolders",
    "exit_for",
    "finished_run",
    "folder_of_seeds",
    "given_again",
    "load_policy",
    "new_config",
    "train",
    "wrapped",
]
