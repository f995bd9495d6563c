"""Setting a run up and seeing it through."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import joined_ranks
from torch_cvar.environments import EnvSource, declared_scenarios
from torch_cvar.policies.outside import policy_from
from torch_cvar.risk import Warner, warn_if_confidence_level
from torch_cvar.runs._config import Config
from torch_cvar.runs._folder import SUMMARY
from torch_cvar.runs._run import Run, available_threads
from torch_cvar.runs._seeds import is_run_folder
from torch_cvar.runs._sources import CUSTOM, unstored_kwargs
from torch_cvar.runs.training._claim import check_same_options, discard, new_folder, plan
from torch_cvar.runs.training._display import Display
from torch_cvar.runs.training._loop import Callback, run_loop
from torch_cvar.runs.training._presets import RULE_FROM_PYTHON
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
    batched: bool = False,
    reset: Callable[[], Any] | None = None,
    vec_normalize: Any = None,
    **options: Any,
) -> Run:
    """Train a policy, as `torch-cvar train` does, and give the finished run.

    Under `torchrun`, or in a process group, the ranks share out the episodes.

    Args:
        env: "tetris" (the default), "betting", "guarded-maze", "hedging", `path/to/file.py:Class`,
            or whatever `EpisodeSampler` takes.
        policy: "linear", "mlp", or your own module, which is trained in place and ends as the
            result.
        run_dir: The run's folder. By default it is a new one under `runs/`.
        resume: Continue the run in that folder, with its stored options.
        threads: Threads for a game's kernel. By default, this process's share of the cores.
        device: Where the policy lives.
        quiet: Print nothing.
        callback: Called after each iteration with a dict of its TensorBoard scalars, `iteration`
            and `env_steps`. If it returns True, the run stops, is evaluated, and can be resumed.
        batched, reset, vec_normalize: As for `evaluate_policy`, for the rule of `init_from`.
        **options: The command's other flags, with underscores: `alpha=0.1, iterations=50`.
            `init_from` takes any policy that `evaluate_policy` does. `scenarios` takes a sequence
            in time order, or three of them: for training, validation and the test. `limits` is as
            `{"backlog": 40, "crashes": (0.02, 1.0)}`, and `costs` a list of names.
    """
    launch: dict[str, Any] = {
        "run_dir": run_dir,
        "resume": resume,
        "threads": threads,
        "device": device,
    }
    of_rule = {"batched": batched, "reset": reset, "vec_normalize": vec_normalize}
    return run_training(env, policy, options, of_rule, callback=callback, quiet=quiet, **launch)


def run_training(
    env: EnvSource | None,
    policy: str | nn.Module | None,
    options: dict[str, Any],
    of_rule: dict[str, Any],
    *,
    callback: Callback | None,
    quiet: bool = False,
    label: str = "",
    **where: Any,
) -> Run:
    """As `train`. `label` is that of `Display`, and `where` has the folder, threads and device."""
    module, source = policy if isinstance(policy, nn.Module) else None, options.get("init_from")
    for name, value in ("env", env), ("policy", policy):
        if value is not None:
            options[name] = value if isinstance(value, str) else CUSTOM
    if "scenarios" in options:  # An iterator can be read only once.
        options["scenarios"] = declared_scenarios(options["scenarios"])
    if source is not None:
        options["init_from"] = _name_of(source)
    folder = None if where["run_dir"] is None else Path(os.path.expanduser(where["run_dir"]))
    threads, device = available_threads(where["threads"]), _checked_device(where["device"])
    with joined_ranks() as ranks, ExitStack() as cleanup:
        if module is None:  # The built-in networks are too small to gain from torch's threads.
            cleanup.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        config, resumed, stored = ranks.from_first(
            lambda: plan(folder, where["resume"], options, cleanup)
        )
        warn_if_confidence_level(config.alpha, Warner())
        rule = _rule(config, stored, source, of_rule)
        keywords = unstored_kwargs(config, options.get("env_kwargs"))
        launch = Launch(env, keywords, module, threads, device, resumed or config.starting_run)
        display = cleanup.enter_context(
            Display(config, ranks.size, quiet=quiet or ranks.rank > 0, label=label)
        )
        session = Session(config, launch, stored, ranks, cleanup)
        directory = resumed or ranks.from_first(lambda: new_folder(folder, config, cleanup))
        recorder = Recorder(session)
        if ranks.rank == 0:
            if resumed is None:
                cleanup.push(lambda failed, *_: _discard_if_unstarted(session, directory, failed))
            recorder = FolderRecorder(session, directory, cleanup)
            if recorder.earlier:
                display.say(f"The run as it was is kept in {recorder.earlier}")
        display.begin(session, directory)
        run_loop(session, recorder, display, rule, callback)
        run = ranks.from_first(lambda: Run(directory))
    run.remember(env, module, keywords)
    return run


def _name_of(source: Any) -> str:
    source = source.directory if isinstance(source, Run) else source
    return os.fspath(source) if isinstance(source, str | os.PathLike) else RULE_FROM_PYTHON


def _rule(
    config: Config, stored: dict[str, Any] | None, source: Any, options: dict[str, Any]
) -> nn.Module | None:
    """The rule, if it is yet to be imitated. Loading one runs code, so the user must name it."""
    if not config.imitates:
        for name in filter(options.get, options):
            raise OptionError(f"{name} needs a rule to imitate, as init_from")
        return None
    if stored and stored["baseline"] is not None:
        return None
    if source is None:
        raise OptionError(
            f"the run stopped before it had imitated and measured its rule "
            f"({config.init_from}). To resume it, give the rule again, as --init-from"
        )
    return policy_from(source, **options)


def _discard_if_unstarted(session: Session, directory: Path, failed: Any) -> None:
    """A run that failed in its first iteration holds nothing, and must not block a second try."""
    if failed and issubclass(failed, Exception) and not session.checkpoint()["env_steps"]:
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
