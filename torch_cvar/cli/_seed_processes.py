"""Starting, watching and stopping the child process of each seed."""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch_cvar._errors import OptionError
from torch_cvar.runs import RunError
from torch_cvar.runs.training import exit_for

_POLL_SECONDS = 0.05
_SAVING_SECONDS = 30  # For a seed to end its iteration and save, before it is killed.
# With -P, Python leaves the current folder off its path, as the `torch-cvar` command does.
_CHILD = sys.executable, "-P", "-m", "torch_cvar.cli._seed_process"


def train_in_processes(folders: dict[int, Path], launch: dict[str, Any], at_once: int) -> None:
    """Each seed in its folder. A failure, Ctrl-C or SIGTERM stops them all."""
    waiting, running = list(folders), dict[int, subprocess.Popen[bytes]]()
    before = {each: signal.signal(each, _interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                seed = waiting.pop(0)
                job = json.dumps([str(folders[seed]), launch, list(map(str, sys.path))])
                running[seed] = subprocess.Popen([*_CHILD, job])
            time.sleep(_POLL_SECONDS)
            for seed in [seed for seed, process in running.items() if process.poll() is not None]:
                if status := running.pop(seed).returncode:
                    raise _failure(seed, status)
    finally:
        try:
            _stop([*running.values()])
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _interrupt(number: int, frame: Any) -> None:
    raise exit_for(number)


def _failure(seed: int, status: int) -> Exception:
    if status < 0:
        return RunError(
            f"seed {seed} was ended by signal {-status} ({signal.strsignal(-status)}). If the "
            "system ran out of memory, train fewer seeds at once with --threads"
        )
    kind = OptionError if status == 2 else RunError
    return kind(f"seed {seed} stopped with exit status {status}. See its messages above")


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    """Ask each to save. A second Ctrl-C kills them, and they keep their last checkpoints."""
    deadline = time.monotonic() + _SAVING_SECONDS
    try:
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(deadline - time.monotonic())
    finally:
        for process in processes:
            process.kill()
            process.wait()
