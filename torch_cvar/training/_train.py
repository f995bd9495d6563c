"""Setting a run up and seeing it through."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_cvar.algorithms import joined_ranks
from torch_cvar.interface import EnvSource
from torch_cvar.runs import (
    CONFIG,
    CUSTOM,
    SUMMARY,
    OptionError,
    Run,
    RunError,
    available_threads,
    flag,
    read_config,
)
from torch_cvar.training._claim import new_folder, plan
from torch_cvar.training._loop import run_loop
from torch_cvar.training._presets import new_config
from torch_cvar.training._recorder import FolderRecorder, Recorder
from torch_cvar.training._session import Session


def train(
    env: EnvSource | None = None,
    *,
    policy: str | nn.Module | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    threads: int | None = None,
    device: str | torch.device = "cpu",
    quiet: bool = False,
    **options: Any,
) -> Run:
    """Train a policy, as `torch-cvar train` does, and give the finished run.

    Under `torchrun`, or in a process group, the ranks share out the episodes.

    Args:
        env: "tetris" (the default), "betting", "guarded-maze", or whatever `EpisodeSampler` takes.
        policy: "linear", "mlp", or your own module, which is trained in place.
        run_dir: The run's folder. By default it is a new one under `runs/`.
        resume: Continue the run in that folder, with its stored options.
        threads: Threads for the Tetris kernel. By default, this process's share of the cores.
        device: Where the policy lives.
        quiet: Print nothing.
        **options: The command's other flags, with underscores: `alpha=0.1, iterations=50`.
    """
    module = policy if isinstance(policy, nn.Module) else None
    source = None if isinstance(env, str) else env
    for name, value in ("env", env), ("policy", policy):
        if value is not None:
            options[name] = value if isinstance(value, str) else CUSTOM
    folder = None if run_dir is None else Path(run_dir)
    threads, device = available_threads(threads), _checked_device(device)
    with joined_ranks() as ranks, ExitStack() as cleanup:
        if module is None:  # The built-in networks are too small to gain from torch's threads.
            cleanup.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        config, resumed, stored = ranks.from_first(lambda: plan(folder, resume, options, cleanup))
        session = Session(config, source, module, threads, device, ranks, cleanup)
        if stored is not None:
            session.restore(stored)
        directory = resumed or ranks.from_first(lambda: new_folder(folder, config, cleanup))
        first = ranks.rank == 0
        run_loop(
            session,
            FolderRecorder(session, directory, quiet, cleanup) if first else Recorder(session),
        )
        return ranks.from_first(lambda: Run(directory))


def finished_run(directory: Path, options: dict[str, Any], **launch: Any) -> Run:
    """The run with these options: started, resumed or just read, as the folder requires."""
    exists = (directory / CONFIG).exists()
    if exists and (stored := read_config(directory)) != (wanted := new_config(options)):
        name = next(name for name, value in vars(stored).items() if value != getattr(wanted, name))
        raise RunError(f"{directory} holds a run with another {flag(name)}. Choose a new --run-dir")
    if (directory / SUMMARY).exists():
        return Run(directory)
    return train(run_dir=directory, resume=exists, **options, **launch)


def _checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise OptionError(f"cannot use --device {name}: {reason}") from error
    return device
