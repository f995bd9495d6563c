"""The policies that `evaluate` and `compare` are given: runs, files, functions and `random`."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch_cvar.cli._messages import warn
from torch_cvar.cli._parsing import Subject
from torch_cvar.runs import (
    OptionError,
    RunError,
    checked_options,
    flag,
    resume_command,
    seed_folders,
)

DEFAULT_EPISODES, DEFAULT_ALPHA = 10_000, 0.05  # Where there is no run to take them from.


@dataclass(frozen=True, kw_only=True)
class AnySubject(Subject):
    """The flags that say where to play a run or any other policy."""

    vec_normalize: str | None = None
    """The file of a Stable-Baselines3 model's VecNormalize statistics, or none if it had none."""


def load(names: list[str], flags: Any) -> dict[str, dict[str, Any]]:
    """What each name stands for: a `Run` for each seed of a folder, or one policy under ""."""
    from torch_cvar.any_policy import described, is_run, policy_from

    checked_options({"max_steps": flags.max_steps})
    runs = [name for name in names if is_run(name)]
    models = [name for name in names if name.lower().endswith(".zip") and name not in runs]
    if not runs and flags.env is None:
        raise OptionError("only a run knows its environment: name one with --env")
    for option in "best", "for_alpha":
        if not runs and getattr(flags, option) not in (None, False):
            raise OptionError(f"{flag(option)} needs a run folder")
    if flags.vec_normalize not in (None, "none") and len(names) > 1 and len(models) != 1:
        raise OptionError(
            "--vec-normalize needs exactly one .zip model among the policies. For several, call "
            "evaluate_policy from Python, with each model's own statistics and the same seed"
        )
    loaded: dict[str, dict[str, Any]] = {}
    for name in names:
        if name in runs:
            loaded[name] = _runs_in(Path(os.path.expanduser(name)), flags.env)
            continue
        if name != "random":
            print(f"Loading {described(name)}.", file=sys.stderr)
        statistics = flags.vec_normalize if name in models or len(names) == 1 else None
        if statistics == "none":
            statistics = False
        elif statistics:
            print(f"Loading the VecNormalize statistics {statistics}.", file=sys.stderr)
        loaded[name] = {"": policy_from(name, vec_normalize=statistics)}
    return loaded


def _runs_in(directory: Path, env: str | None) -> dict[str, Any]:
    from torch_cvar.runs import CHECKPOINT, Run, read_config

    if not (folders := seed_folders(directory)):
        return {"": Run(directory)}
    finish = f"Finish it with: {resume_command(directory, env)}"
    if waiting := [seed for seed, folder in folders.items() if not (folder / CHECKPOINT).exists()]:
        raise RunError(f"seed {waiting[0]} of {directory} has not started. {finish}")
    runs = {f"seed {seed}": Run(folder) for seed, folder in folders.items()}
    first, *_ = configs = [vars(read_config(folder)) for folder in folders.values()]
    for (label, run), config in zip(runs.items(), configs, strict=True):
        if run.summary is None:
            warn(f"{label} of {directory} is unfinished, and is judged as it stands. {finish}")
        if differing := [name for name in first if name != "seed" and config[name] != first[name]]:
            warn(f"{label} of {directory} differs from the first seed in {flag(differing[0])}")
    return runs


def check_one_environment(runs: list[Any], flags: Any) -> None:
    """Refuse to set runs side by side, if the flags leave their environments different."""
    from torch_cvar.runs import same_environment

    names = [run.config["env"] for run in runs]
    if flags.env is None and (other := [x for x in names if not same_environment(x, names[0])]):
        raise OptionError(
            f"these runs are of different environments, {names[0]} and {other[0]}. Name the one "
            "to play them all in with --env"
        )
    settings = [run.setting(flags.env, flags.env_kwargs, flags.conditions) for run in runs]
    for option in "env_kwargs", "conditions":
        own = [setting[option] for setting in settings]
        keys = sorted(set().union(*own) - _only_for_the_policy(runs, option))
        if differing := [k for k in keys if any(x.get(k, ...) != own[0].get(k, ...) for x in own)]:
            raise OptionError(
                f"these runs differ in {', '.join(differing)}, so each would play in another "
                f"environment. Choose one for all of them with {flag(option)}"
            )


def _only_for_the_policy(runs: list[Any], option: str) -> set[str]:
    """The keywords of Tetris that change what a policy sees or trains on, and not the game."""
    of_tetris = option == "env_kwargs" and all(run.config["env"] == "tetris" for run in runs)
    return {"features", "tilt_height"} if of_tetris else set()


def plays_of(policies: Iterable[Any]) -> list[str]:
    """Greedy play, and sampled play unless it would be the same for all."""
    can_sample = any(getattr(policy, "can_sample", True) for policy in policies)
    return ["greedy", "sampled"] if can_sample else ["greedy"]


def evaluator(policy: Any, flags: Any, beside: Any = None, *, singles: bool = False) -> Any:
    """The `evaluate` of a run, or of another policy in the environment of the run `beside` it.

    With `singles`, a policy that has no run beside it plays in single environments.
    """
    from torch_cvar.any_policy import Candidate
    from torch_cvar.runs import Run

    if isinstance(policy, Run):
        return partial(policy.evaluate, seed=flags.seed, **flags.subject())
    if beside is None:
        options = {"conditions": flags.conditions, "max_steps": flags.max_steps}
        options["vectorization"] = "sync" if singles else "auto"
        candidate = Candidate.in_env(policy, flags.env, flags.env_kwargs, **options)
    else:
        envs = partial(beside.environments, flags.env, flags.env_kwargs, flags.conditions)
        candidate = Candidate(policy, envs, beside.config["max_steps"])
    return partial(candidate.evaluate, seed=flags.seed)
