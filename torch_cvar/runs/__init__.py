"""The run folder: its format, its lock, its TensorBoard log, and `Run`, which reads it."""

from torch_cvar.runs._board import open_board
from torch_cvar.runs._config import Config, MainOptions, checked_options, flag
from torch_cvar.runs._errors import OptionError, RunError
from torch_cvar.runs._folder import (
    CONFIG,
    SUMMARY,
    is_unused,
    locked,
    read_checkpoint,
    read_config,
    write_checkpoint,
    write_config,
    write_json,
)
from torch_cvar.runs._models import CUSTOM, ENV_IDS, describe, make_policy, make_sampler
from torch_cvar.runs._run import Run, available_threads, load_policy

__all__ = [
    "CONFIG",
    "CUSTOM",
    "ENV_IDS",
    "SUMMARY",
    "Config",
    "MainOptions",
    "OptionError",
    "Run",
    "RunError",
    "available_threads",
    "checked_options",
    "describe",
    "flag",
    "is_unused",
    "load_policy",
    "locked",
    "make_policy",
    "make_sampler",
    "open_board",
    "read_checkpoint",
    "read_config",
    "write_checkpoint",
    "write_config",
    "write_json",
]
