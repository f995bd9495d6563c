"""A folder of runs that differ only by seed, as `train --seeds` makes it."""

import re
from pathlib import Path

CONFIG = "config.json"  # What makes a folder a run.
_SEED_FOLDER = re.compile(r"seed-([0-9]+)")


def seed_folder(directory: Path, seed: int) -> Path:
    return directory / f"seed-{seed}"


def seed_folders(directory: Path) -> dict[int, Path]:
    """The runs in it, by seed. It has none if it is a run itself."""
    if (directory / CONFIG).exists():
        return {}
    folders = (path.parent for path in directory.glob(f"seed-*/{CONFIG}"))
    found = {int(m[1]): each for each in folders if (m := _SEED_FOLDER.fullmatch(each.name))}
    return dict(sorted(found.items()))
