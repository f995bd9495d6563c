"""Laying out a run for each seed in one folder, so that each can then be resumed alone."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_cvar.runs import (
    CHECKPOINT,
    Config,
    RunError,
    is_unused,
    locked,
    read_checkpoint,
    seed_folder,
    seed_folders,
    write_config,
)
from torch_cvar.training._claim import (
    check_same_options,
    default_folders,
    discard,
    first_free,
    resumption,
)
from torch_cvar.training._presets import new_config


def folder_of_seeds(run_dir: Path | None, options: Mapping[str, Any], *, resume: bool) -> Path:
    """By default a new one, or with `resume` the newest that has seeds for these options."""
    if run_dir is not None:
        return run_dir
    if not resume:
        return first_free(new_config(options))
    existing = itertools.takewhile(Path.exists, default_folders(new_config(options)))
    if not (found := [folder for folder in existing if seed_folders(folder)]):
        raise RunError("there is no run of several seeds to resume in runs")
    return found[-1]


def lay_out_seeds(
    directory: Path, seeds: Sequence[int], options: Mapping[str, Any], *, resume: bool
) -> dict[Path, Config]:
    """Give each new seed its folder and options, once all seeds are known to suit those there.

    With `resume`, the options are changes to the stored ones, and no `seeds` means all of them.
    """
    present = seed_folders(directory)
    if not present and resume:
        raise RunError(f"there is no run of several seeds to resume in {directory}")
    if not present and not is_unused(directory):
        raise RunError(
            f"{directory} already exists, and is never overwritten. Choose another --run-dir"
        )
    configs = {}
    for seed, folder in present.items():
        if not resume:
            check_same_options(folder, {**options, "seed": seed})
        configs[seed] = resumption(folder, options if resume else {}).config
    shared = next(iter(configs.values())) if configs else new_config(options)
    chosen = {seed: configs.get(seed, replace(shared, seed=seed)) for seed in seeds or present}
    new = {seed_folder(directory, seed): chosen[seed] for seed in chosen if seed not in present}
    if taken := [folder for folder in new if not is_unused(folder)]:
        raise RunError(f"{taken[0]} already exists, and is never overwritten")
    for folder, config in new.items():
        with locked(folder):
            write_config(folder, config)
    return {present.get(seed, seed_folder(directory, seed)): chosen[seed] for seed in chosen}


def discard_if_none_started(directory: Path) -> None:
    """Seeds that all failed at once hold nothing, and must not block a try with other options."""
    folders = seed_folders(directory).values()
    if any((f / CHECKPOINT).exists() and read_checkpoint(f)["iteration"] for f in folders):
        return
    for folder in folders:
        with locked(folder):
            discard(folder)
        if is_unused(folder):
            (folder / ".lock").unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
