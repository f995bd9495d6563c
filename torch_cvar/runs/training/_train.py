"""Setting a run up and seeing it through."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import joined_ranks
from torch_cvar.environments import EnvSource
from torch_cvar.evaluation import hidden_progress
from torch_cvar.risk import Warner, warn_if_confidence_level
from torch_cvar.runs._folder import SUMMARY
from torch_cvar.runs._run import Run, available_threads
from torch_cvar.runs._seeds import is_run_folder
from torch_cvar.runs._sources import CUSTOM, unstored_kwargs
from torch_cvar.runs.training._claim import check_same_options, discard, new_folder, plan
from torch_cvar.runs.training._loop import Callback, run_loop
from torch_cvar.runs.training._recorder import FolderRecorder, Recorder
from torch_cvar.runs.training._session import Launch, Session


def train(
    env: EnvSource | None = None,
    *,
    policy: str | nn.Module | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    threads: int | None = None,
    device: str | torch.device = "cpu",
    quiet: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Run:
    """Train a policy, as `torch-cvar train` does, and give the finished run.

    Under `torchrun`, or in a process group, the ranks share out the episodes.

    Args:
        env: "tetris" (the default), "betting", "guarded-maze", "hedging", `path/to/file.py:Class`,
            or whatever `EpisodeSampler` takes.
        policy: "linear", "mlp", or your own module, which is trained in place.
        run_dir: The run's folder. By default it is a new one under `runs/`.
        resume: Continue the run in that folder, with its stored options.
        threads: Threads for a game's kernel. By default, this process's share of the cores.
        device: Where the policy lives.
        quiet: Print nothing.
        callback: Called after each iteration with a dict of its TensorBoard scalars, `iteration`
            and `env_steps`. If it returns True, the run stops, is evaluated, and can be resumed.
        **options: The command's other flags, with underscores: `alpha=0.1, iterations=50`.
    """
    module = policy if isinstance(policy, nn.Module) else None
    for name, value in ("env", env), ("policy", policy):
        if value is not None:
            options[name] = value if isinstance(value, str) else CUSTOM
    if isinstance(source := options.get("init_from"), os.PathLike | Run):
        options["init_from"] = os.fspath(source.directory if isinstance(source, Run) else source)
    folder = None if run_dir is None else Path(os.path.expanduser(run_dir))
    threads, device = available_threads(threads), _checked_device(device)
    with joined_ranks() as ranks, ExitStack() as cleanup:
        if module is None:  # The built-in networks are too small to gain from torch's threads.
            cleanup.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        config, resumed, stored = ranks.from_first(lambda: plan(folder, resume, options, cleanup))
        named_in = resumed or (Path(config.init_from) if config.init_from else None)
        warn_if_confidence_level(config.alpha, Warner())
        keywords = unstored_kwargs(config, options.get("env_kwargs"))
        launch = Launch(env, keywords, module, threads, device, named_in)
        session = Session(config, launch, stored, ranks, cleanup)
        directory = resumed or ranks.from_first(lambda: new_folder(folder, config, cleanup))
        if ranks.rank == 0 and resumed is None:
            cleanup.push(lambda failed, *_: _discard_if_unstarted(session, directory, failed))
        if not (first := ranks.rank == 0):
            cleanup.enter_context(hidden_progress())
        run_loop(
            session,
            FolderRecorder(session, directory, quiet, cleanup) if first else Recorder(session),
            callback,
        )
        run = ranks.from_first(lambda: Run(directory))
    run.remember(env, module, keywords)
    return run


def _discard_if_unstarted(session: Session, directory: Path, failed: Any) -> None:
    """A run that failed in its first iteration holds nothing, and must not block a second try."""
    if failed and issubclass(failed, Exception) and not session.checkpoint()["iteration"]:
        discard(directory)


def finished_run(directory: Path, options: dict[str, Any], **launch: Any) -> Run:
    """The run with these options: started, resumed or just read, as the folder requires."""
    if exists := is_run_folder(directory):
        check_same_options(directory, options)
    if (directory / SUMMARY).exists() and (run := Run(directory)).summary is not None:
        run.remember(options.get("env"), None, {})
        return run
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
