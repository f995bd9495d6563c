"""The policies that `evaluate` and `compare` are given: runs, files, functions and `random`."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch_cvar.cli._messages import warn
from torch_cvar.cli._parsing import Subject
from torch_cvar.runs import OptionError, RunError, checked_options, flag, seed_folders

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
            loaded[name] = _runs_in(Path(name))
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


def _runs_in(directory: Path) -> dict[str, Any]:
    from torch_cvar.runs import CHECKPOINT, Run

    if not (folders := seed_folders(directory)):
        return {"": Run(directory)}
    finish = f"Finish it with: torch-cvar train --run-dir {directory} --resume"
    if waiting := [seed for seed, folder in folders.items() if not (folder / CHECKPOINT).exists()]:
        raise RunError(f"seed {waiting[0]} of {directory} has not started. {finish}")
    runs = {f"seed {seed}": Run(folder) for seed, folder in folders.items()}
    first = next(iter(runs.values())).config
    for label, run in runs.items():
        if run.summary is None:
            warn(f"{label} of {directory} is unfinished, and is judged as it stands. {finish}")
        if differing := [
            name for name in first if name != "seed" and run.config[name] != first[name]
        ]:
            warn(f"{label} of {directory} differs from the first seed in {flag(differing[0])}")
    return runs


def plays_of(policies: Iterable[Any]) -> list[str]:
    """Greedy play, and sampled play unless it would be the same for all."""
    can_sample = any(getattr(policy, "can_sample", True) for policy in policies)
    return ["greedy", "sampled"] if can_sample else ["greedy"]


def evaluator(policy: Any, flags: Any, beside: Any = None) -> Any:
    """The `evaluate` of a run, or of another policy in the environment of the run `beside` it."""
    from torch_cvar.any_policy import Candidate
    from torch_cvar.runs import Run

    if isinstance(policy, Run):
        return partial(policy.evaluate, seed=flags.seed, **flags.subject())
    if beside is None:
        options = {"conditions": flags.conditions, "max_steps": flags.max_steps}
        candidate = Candidate.in_env(policy, flags.env, flags.env_kwargs, **options)
    else:
        envs = partial(beside.environments, flags.env, flags.env_kwargs, flags.conditions)
        candidate = Candidate(policy, envs, beside.config["max_steps"])
    return partial(candidate.evaluate, seed=flags.seed)
