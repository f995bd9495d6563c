"""Keeping Python's imports out of run folders, which people pass on as data."""

import json
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_RUN_KEYS = {"format_version", "algorithm", "objective"}


def _is_run_config(path: Path) -> bool:
    try:
        return _RUN_KEYS.issubset(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return False


def _is_run_folder(folder: Path) -> bool:
    """A run, or a folder with a run for each seed."""
    try:
        configs = folder / "config.json", *folder.glob("seed-[0-9]*/config.json")
    except OSError:
        return False
    return any(map(_is_run_config, configs))


def in_a_run_folder(path: Path) -> bool:
    """As it is written, or once its symbolic links are followed."""
    forms = path.absolute(), path.resolve()
    return any(map(_is_run_folder, {each for form in forms for each in (form, *form.parents)}))


def _run_behind(spec: ModuleSpec | None) -> str | None:
    folders = (spec and spec.submodule_search_locations) or ()
    return next((folder for folder in folders if _is_run_folder(Path(folder))), None)


class _SkipRunFolders:
    """An import finder for which no run folder is a package. It leaves all else to Python."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if (run := _run_behind(spec)) is None:
            return spec
        entries = sys.path if path is None else path
        others = [each for each in entries if not _run_behind(PathFinder.find_spec(name, [each]))]
        if (spec := PathFinder.find_spec(name, others)) is None:
            raise ModuleNotFoundError(
                f"No module named {name!r}. {run} is a run folder, and those are never imported: "
                "if it hides a module of that name, rename it",
                name=name,
            )
        return spec


def skip_run_folders_in_imports() -> None:
    """This lasts for the process, since an environment may import at any of its steps."""
    if _SkipRunFolders not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _SkipRunFolders)
