"""The run folder: its format, its lock, its TensorBoard log, and `Run`, which reads it."""

from typing import TYPE_CHECKING

from torch_cvar._errors import OptionError
from torch_cvar._lazy import on_demand

if TYPE_CHECKING:
    from torch_cvar.runs._board import HEADLINE, Board
    from torch_cvar.runs._commands import env_words, path_word, resume_command
    from torch_cvar.runs._config import MOST_JUDGED, Config, MainOptions, checked_options
    from torch_cvar.runs._defaults import SHORT_NAMES, with_defaults, with_implied
    from torch_cvar.runs._errors import RunError, first_line, reading
    from torch_cvar.runs._exported import ExportedFile
    from torch_cvar.runs._folder import (
        CHECKPOINT,
        FORMAT_VERSION,
        FRONTIER,
        SUMMARY,
        is_unused,
        keep_copy,
        locked,
        read_checkpoint,
        read_config,
        read_versioned,
        remove_temporary_files,
        write_atomically,
        write_checkpoint,
        write_config,
        write_figure,
        write_json,
    )
    from torch_cvar.runs._frontier import cap_for, shown_alphas
    from torch_cvar.runs._greedy import file_inputs
    from torch_cvar.runs._keywords import is_unstored
    from torch_cvar.runs._models import (
        action_bounds,
        describe,
        layout_of,
        make_policy,
        trained_spaces,
    )
    from torch_cvar.runs._options import declared_types, flag, nearest, rules_of
    from torch_cvar.runs._run import (
        Run,
        available_threads,
        episode_id,
        load_policy,
    )
    from torch_cvar.runs._seeds import CONFIG, is_run_folder, seed_folder, seed_folders
    from torch_cvar.runs._sources import (
        CUSTOM,
        make_environments,
        plain_conditions,
        same_environment,
        stored_kwargs,
        stored_name,
        unstored_kwargs,
    )
    from torch_cvar.runs._tags import evaluation_tags

__all__ = [
    "CHECKPOINT",
    "CONFIG",
    "CUSTOM",
    "FORMAT_VERSION",
    "FRONTIER",
    "HEADLINE",
    "MOST_JUDGED",
    "SHORT_NAMES",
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
    "checked_options",
    "declared_types",
    "describe",
    "env_words",
    "episode_id",
    "evaluation_tags",
    "file_inputs",
    "first_line",
    "flag",
    "is_run_folder",
    "is_unstored",
    "is_unused",
    "keep_copy",
    "layout_of",
    "load_policy",
    "locked",
    "make_environments",
    "make_policy",
    "nearest",
    "path_word",
    "plain_conditions",
    "read_checkpoint",
    "read_config",
    "read_versioned",
    "reading",
    "remove_temporary_files",
    "resume_command",
    "rules_of",
    "same_environment",
    "seed_folder",
    "seed_folders",
    "shown_alphas",
    "stored_kwargs",
    "stored_name",
    "trained_spaces",
    "unstored_kwargs",
    "with_defaults",
    "with_implied",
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
        "_keywords": ("is_unstored",),
        "_commands": (
            "env_words",
            "path_word",
            "resume_command",
        ),
        "_defaults": (
            "SHORT_NAMES",
            "with_defaults",
            "with_implied",
        ),
        "_seeds": (
            "is_run_folder",
            "CONFIG",
            "seed_folder",
            "seed_folders",
        ),
        "_tags": ("evaluation_tags",),
        "_board": ("Board", "HEADLINE"),
        "_config": ("Config", "MOST_JUDGED", "MainOptions", "checked_options"),
        "_errors": ("reading", "RunError", "first_line"),
        "_folder": (
            "keep_copy",
            "remove_temporary_files",
            "CHECKPOINT",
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
        "_models": ("layout_of", "trained_spaces", "action_bounds", "describe", "make_policy"),
        "_options": ("declared_types", "nearest", "flag", "rules_of"),
        "_run": ("Run", "available_threads", "episode_id", "load_policy"),
        "_exported": ("ExportedFile",),
        "_greedy": ("file_inputs",),
        "_sources": (
            "unstored_kwargs",
            "same_environment",
            "stored_name",
            "CUSTOM",
            "make_environments",
            "plain_conditions",
            "stored_kwargs",
        ),
    },
)
