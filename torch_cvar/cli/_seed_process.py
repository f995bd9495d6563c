"""Training one seed of `--seeds`. Run as a module, it is the child process that does so."""

import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

from torch_cvar.cli._messages import exit_status_of


def train_seed(folder: Path, launch: dict[str, Any], parent: int | None = None) -> None:
    """With the options that its folder holds. It saves and stops if the process `parent` dies."""
    from torch_cvar.runs import read_config
    from torch_cvar.runs.training import run_training

    def watch_parent(figures: dict[str, float]) -> None:
        if parent is not None and os.getppid() != parent:
            sys.exit(1)

    run_training(
        launch["env"],
        None,
        {"init_from": launch["init_from"]} if launch["init_from"] else {},
        {"vec_normalize": launch["vec_normalize"]},
        callback=watch_parent,
        label=f"seed {read_config(folder).seed}",
        run_dir=folder,
        resume=True,
        threads=launch["threads"],
        device=launch["device"],
    )


def _main() -> int:
    parent = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Outside training, there is nothing to save.
    folder, launch, sys.path[:] = json.loads(sys.argv[1])
    return exit_status_of(lambda: train_seed(Path(folder), launch, parent))


if __name__ == "__main__":
    sys.exit(_main())
