"""The run folder: its format, its lock, its TensorBoard log, and `Run`, which reads it."""

from typing import TYPE_CHECKING

from torch_cvar._lazy import on_demand

if TYPE_CHECKING:
    from torch_cvar.runs._board import HEADLINE, Board
    from torch_cvar.runs._config import MOST_JUDGED, Config, MainOptions, checked_options
    from torch_cvar.runs._errors import OptionError, RunError, first_line
    from torch_cvar.runs._exported import ExportedFile
    from torch_cvar.runs._folder import (
        CHECKPOINT,
        CONFIG,
        FORMAT_VERSION,
        FRONTIER,
        SUMMARY,
        is_unused,
        locked,
        read_checkpoint,
        read_config,
        read_versioned,
        write_atomically,
        write_checkpoint,
        write_config,
        write_figure,
        write_json,
    )
    from torch_cvar.runs._frontier import cap_for, shown_alphas
    from torch_cvar.runs._greedy import file_inputs
    from torch_cvar.runs._models import action_bounds, check_fit, describe, make_policy
    from torch_cvar.runs._options import flag, rules_of
    from torch_cvar.runs._run import (
        Run,
        available_threads,
        episode_id,
        load_policy,
    )
    from torch_cvar.runs._sources import (
        CUSTOM,
        make_environments,
        plain_conditions,
        short_name,
        stored_kwargs,
    )

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "CUSTOM",
    "FORMAT_VERSION",
    "FRONTIER",
    "HEADLINE",
    "MOST_JUDGED",
    "SUMMARY",
    "Board",
    "Config",
    "ExportedFile",
    "MainOptions",
    "OptionError",
    "Run",
    "RunError",
    "action_bounds",
    "available_threads",
    "cap_for",
    "check_fit",
    "checked_options",
    "describe",
    "episode_id",
    "file_inputs",
    "first_line",
    "flag",
    "is_unused",
    "load_policy",
    "locked",
    "make_environments",
    "make_policy",
    "plain_conditions",
    "read_checkpoint",
    "read_config",
    "read_versioned",
    "rules_of",
    "short_name",
    "shown_alphas",
    "stored_kwargs",
    "write_atomically",
    "write_checkpoint",
    "write_config",
    "write_figure",
    "write_json",
]

# The command line reads the options from here, before it loads torch.
__getattr__ = on_demand(
    __name__,
    {
        "_board": ("Board", "HEADLINE"),
        "_config": ("Config", "MOST_JUDGED", "MainOptions", "checked_options"),
        "_errors": ("OptionError", "RunError", "first_line"),
        "_folder": (
            "CHECKPOINT",
            "CONFIG",
            "FORMAT_VERSION",
            "FRONTIER",
            "SUMMARY",
            "is_unused",
            "locked",
            "read_checkpoint",
            "read_config",
            "read_versioned",
            "write_atomically",
            "write_checkpoint",
            "write_config",
            "write_figure",
            "write_json",
        ),
        "_frontier": ("cap_for", "shown_alphas"),
        "_models": ("action_bounds", "check_fit", "describe", "make_policy"),
        "_options": ("flag", "rules_of"),
        "_run": ("Run", "available_threads", "episode_id", "load_policy"),
        "_exported": ("ExportedFile",),
        "_greedy": ("file_inputs",),
        "_sources": (
            "CUSTOM",
            "make_environments",
            "plain_conditions",
            "short_name",
            "stored_kwargs",
        ),
    },
)
