"""A folder of runs that differ only by seed, as `train --seeds` makes it."""

import re
from pathlib import Path

from torch_cvar.runs._errors import reading

CONFIG = "config.json"  # What makes a folder a run.
_SEED_FOLDER = re.compile(r"seed-([0-9]+)")


def is_run_folder(directory: Path) -> bool:
    with reading(directory):
        return (directory / CONFIG).exists()


def seed_folder(directory: Path, seed: int) -> Path:
    return directory / f"seed-{seed}"


def seed_folders(directory: Path) -> dict[int, Path]:
    """The runs in it, by seed. It has none if it is a run itself."""
    with reading(directory):
        if is_run_folder(directory) or not directory.is_dir():
            return {}
        named = ((_SEED_FOLDER.fullmatch(path.name), path) for path in directory.iterdir())
        found = {int(match[1]): path for match, path in named if match and is_run_folder(path)}
    return dict(sorted(found.items()))
