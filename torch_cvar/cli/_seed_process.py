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
    from torch_cvar.evaluation import hidden_progress
    from torch_cvar.runs import read_config
    from torch_cvar.runs.training import ProgressLine, train

    line = ProgressLine(config := read_config(folder))

    def report(figures: dict[str, float]) -> None:
        if parent is not None and os.getppid() != parent:
            sys.exit(1)
        if text := line.update(figures):
            sys.stdout.write(f"seed {config.seed}  {text}\n")  # In one piece, as others write too.
            sys.stdout.flush()

    with hidden_progress():
        train(run_dir=folder, resume=True, quiet=True, callback=report, **launch)


def _main() -> int:
    parent = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Outside training, there is nothing to save.
    folder, launch, sys.path[:] = json.loads(sys.argv[1])
    return exit_status_of(lambda: train_seed(Path(folder), launch, parent))


if __name__ == "__main__":
    sys.exit(_main())
