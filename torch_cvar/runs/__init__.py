"""The run folder: its format, its lock, its TensorBoard log, and `Run`, which reads it."""

from torch_cvar.runs._board import Board
from torch_cvar.runs._config import Config, MainOptions, checked_options
from torch_cvar.runs._errors import OptionError, RunError
from torch_cvar.runs._folder import (
    CHECKPOINT,
    CONFIG,
    FORMAT_VERSION,
    SUMMARY,
    is_unused,
    locked,
    read_checkpoint,
    read_config,
    read_versioned,
    write_checkpoint,
    write_config,
    write_json,
)
from torch_cvar.runs._models import check_fit, describe, make_policy
from torch_cvar.runs._options import flag, rules_of
from torch_cvar.runs._run import Run, available_threads, load_policy
from torch_cvar.runs._sources import CUSTOM, make_environments, short_name, stored_kwargs

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "CUSTOM",
    "FORMAT_VERSION",
    "SUMMARY",
    "Board",
    "Config",
    "MainOptions",
    "OptionError",
    "Run",
    "RunError",
    "available_threads",
    "check_fit",
    "checked_options",
    "describe",
    "flag",
    "is_unused",
    "load_policy",
    "locked",
    "make_environments",
    "make_policy",
    "read_checkpoint",
    "read_config",
    "read_versioned",
    "rules_of",
    "short_name",
    "stored_kwargs",
    "write_checkpoint",
    "write_config",
    "write_json",
]
