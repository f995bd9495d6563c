"""Deciding which folder a run uses, and whether it starts or resumes."""

import itertools
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch_cvar._options import flag
from torch_cvar.algorithms import launch_id, restart_count
from torch_cvar.environments import split_name
from torch_cvar.runs._board import BASELINE_LOG, LIMIT_LOG, PART_LOGS
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._folder import (
    CHECKPOINT,
    FORMAT_VERSION,
    POLICY,
    SUMMARY,
    has_policy,
    is_unused,
    keep_copy,
    locked,
    read_checkpoint,
    read_config,
    read_versioned,
    remove_temporary_files,
    write_atomically,
    write_config,
)
from torch_cvar.runs._seeds import CONFIG, is_run_folder, seed_folders
from torch_cvar.runs._sources import same_environment
from torch_cvar.runs.training._presets import new_config, resumed_config

_LAUNCH = ".launch"  # Holds the id of the torchrun command that made the run.


class Plan(NamedTuple):
    config: Config
    resumed: Path | None
    checkpoint: dict[str, Any] | None


def default_folders(config: Config) -> Iterator[Path]:
    module, rest = split_name(config.env)
    env = f"{Path(module).stem}:{rest}" if Path(module).is_absolute() else config.env
    name = re.sub(r"[^\w.-]+", "-", f"{env}-{config.objective}")
    return (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))


def _is_restart_of(directory: Path) -> bool:
    marker = directory / _LAUNCH
    return restart_count() > 0 and marker.exists() and marker.read_text() == launch_id()


def _hold(directory: Path, cleanup: ExitStack) -> Path:
    cleanup.enter_context(locked(directory))
    return directory


def _to_resume(run_dir: Path | None, resume: bool, options: Mapping[str, Any]) -> Path | None:
    folders = [run_dir] if run_dir else []
    if run_dir is None:  # The newest of the default folders for these options.
        folders = list(itertools.takewhile(Path.exists, default_folders(new_config(options))))
    runs = list(filter(is_run_folder, folders))
    if restarted := [folder for folder in runs if _is_restart_of(folder)]:
        return restarted[-1]
    # Under torchrun, one command must serve for the first start and for later ones.
    if resume and not runs and launch_id() is None:
        raise RunError(f"there is no run to resume in {run_dir or 'runs'}")
    return runs[-1] if resume and runs else None


def plan(
    run_dir: Path | None, resume: bool, options: Mapping[str, Any], cleanup: ExitStack
) -> Plan:
    """Read and hold the run to resume, if any. A new run's folder is not made yet."""
    directory = _to_resume(run_dir, resume, options)
    if directory is None:
        return Plan(new_config(options), None, None)
    return resumption(_hold(directory, cleanup), options)


def resumption(directory: Path, options: Mapping[str, Any]) -> Plan:
    stored = read_config(directory)
    unstarted = [path.name for path in directory.glob("[!.]*")] == [CONFIG]
    checkpoint = None if unstarted else read_checkpoint(directory)
    done = (checkpoint["iteration"], checkpoint["env_steps"]) if checkpoint else (0, 0)
    return Plan(resumed_config(stored, options, *done), directory, checkpoint)


def check_same_options(directory: Path, options: Mapping[str, Any]) -> None:
    """Refuse a run that these options would not have started."""
    stored, wanted = read_config(directory), new_config(options)
    if same_environment(stored.env, wanted.env):
        wanted = replace(wanted, env=stored.env)
    # A run that began in an older format had other defaults for these, and keeps them.
    own = (
        "default_cut",
        "eval_every",
        "eval_episodes",
        "eval_steps",
        "choice_steps",
        "final_episodes",
        "final_steps",
    )
    wanted = replace(wanted, **{name: getattr(stored, name) for name in own if name not in options})
    # Formats 1 and 2 had other defaults throughout, so only the given options can be compared.
    for name in vars(stored) if _format_of(directory) >= 3 else options:
        if getattr(stored, name) != getattr(wanted, name):
            raise RunError(
                f"{directory} holds a run with another {flag(name)}. Choose a new --run-dir"
            )


def _format_of(directory: Path) -> int:
    return read_versioned(directory / CONFIG)[1]


def store_options(directory: Path, config: Config, *, finished: bool) -> Path | None:
    """Prepare a held folder for training with these options, and give any copy that was made.

    A result that training will replace, or a run of an older format, is first copied. `finished`
    says that the run has no training left under `config`.
    """
    remove_temporary_files(directory)
    kept = None
    if has_policy(directory):
        changed = read_config(directory) != config
        outgrown = (changed or not finished) and (directory / SUMMARY).exists()
        if changed or outgrown or _format_of(directory) < FORMAT_VERSION:
            kept = keep_copy(directory)
        if outgrown:
            (directory / SUMMARY).unlink()
    write_config(directory, config)
    return kept


def discard(directory: Path) -> None:
    """Free the folder of a run that has not made an iteration."""
    for pattern in POLICY, CHECKPOINT, CONFIG, "events.out.tfevents.*":
        for path in directory.glob(pattern):
            path.unlink()
    for log in BASELINE_LOG, LIMIT_LOG, *PART_LOGS:
        shutil.rmtree(directory / log, ignore_errors=True)


def first_free(config: Config) -> Path:
    folders = default_folders(config)
    while True:
        try:
            (folder := next(folders)).mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise RunError(f"cannot make {folder}: {error.strerror}") from error
        return folder


def new_folder(run_dir: Path | None, config: Config, cleanup: ExitStack) -> Path:
    """Make and hold an unused folder."""
    run_dir = run_dir or first_free(config)
    is_run = is_run_folder(run_dir)
    # Look again with the lock held: another process may have been there in between.
    if (is_run or is_unused(run_dir)) and is_unused(_hold(run_dir, cleanup)):
        if launch := launch_id():
            write_atomically(run_dir / _LAUNCH, lambda file: file.write(launch.encode()))
        return run_dir
    advice = (
        "Add --resume to continue it, or choose" if is_run or seed_folders(run_dir) else "Choose"
    )
    raise RunError(
        f"{run_dir} already exists, and is never overwritten. {advice} another --run-dir"
    )
