"""Laying out a run for each seed in one folder, so that each can then be resumed alone."""

import itertools
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import RunError
from torch_cvar.runs._folder import has_policy, is_unused, locked, read_config, read_policy
from torch_cvar.runs._seeds import seed_folder, seed_folders
from torch_cvar.runs.training._claim import (
    check_same_options,
    default_folders,
    discard,
    first_free,
    resumption,
    store_options,
)
from torch_cvar.runs.training._presets import new_config

_RESERVATION = ".reserved"  # A lock that a seed keeps while it waits for its turn too.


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


class SeedFolders(ExitStack):
    """The seeds of one command. Until it is closed, no other such command can take them.

    Each seed's options are stored before any trains, so `--resume` alone finishes what was asked.

    Attributes:
        configs: Each seed's options, by its folder.
        kept: The copies that were made of runs that will change.
    """

    def __init__(self, directory: Path) -> None:
        super().__init__()
        self._directory, self._new = directory, list[Path]()
        self.configs: dict[Path, Config] = {}
        self.kept: list[Path] = []

    def lay_out(self, seeds: Sequence[int], options: Mapping[str, Any], *, resume: bool) -> None:
        """With `resume`, the options are changes to the stored ones, and no `seeds` means all."""
        directory, present = self._directory, seed_folders(self._directory)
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
        for seed in seeds or present:
            folder = present.get(seed, seed_folder(directory, seed))
            self.configs[folder] = configs.get(seed, replace(shared, seed=seed))
        self._store([folder for folder in self.configs if folder not in present.values()])

    def discard_unstarted(self) -> None:
        """New seeds that all failed at once hold nothing, and must not block other options."""
        with suppress(RunError), ExitStack() as held:  # A plain `train` may have taken one.
            for folder in self._new:
                held.enter_context(locked(folder))
            if any(map(_has_started, self._new)):
                return
            for folder in self._new:
                discard(folder)
            held.close()
            self.close()
            for folder in filter(is_unused, self._new):
                shutil.rmtree(folder, ignore_errors=True)

    def _store(self, new: list[Path]) -> None:
        """No folder changes until all of them are known to be free."""
        with ExitStack() as held:
            for folder in sorted(self.configs, key=new.__contains__):
                if folder in new and not is_unused(folder):
                    raise RunError(f"{folder} already exists, and is never overwritten")
                self.enter_context(locked(folder, _RESERVATION))
                held.enter_context(locked(folder))
            for folder, config in self.configs.items():
                if folder in new or read_config(folder) != config:
                    self.kept += filter(None, [store_options(folder, config, finished=False)])
        self._new = new


def _has_started(folder: Path) -> bool:
    return has_policy(folder) and read_policy(folder)["env_steps"] > 0
