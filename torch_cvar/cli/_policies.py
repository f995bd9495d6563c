"""The policies that `evaluate` and `compare` are given: runs, files, functions and `random`."""

import os
import shutil
import sys
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_cvar._errors import OptionError
from torch_cvar._options import flag
from torch_cvar.cli._messages import warn
from torch_cvar.cli._parsing import Sample
from torch_cvar.runs import SHORT_NAMES, RunError, checked_options, resume_command, seed_folders


@dataclass(frozen=True, kw_only=True)
class AnyPolicy(Sample):
    """The flags that say where to play a run or any other policy."""

    vec_normalize: str | None = None
    """The file of a Stable-Baselines3 model's VecNormalize statistics, or none if it had none."""
    max_steps: int | None = None
    """Cut episodes here. None is where the first run cuts them."""

    def setting(self) -> Any:
        from torch_cvar.runs import Setting

        return Setting(self.env, self.env_kwargs, self.conditions, self.scenarios)

    def candidates(self, policies: list[Any], **options: Any) -> list[Any]:
        """To be evaluated on shared episodes."""
        from torch_cvar.runs import candidates_of

        options |= {"best": self.best, "last": self.last, "for_alpha": self.for_alpha}
        playing = {"max_steps": self.max_steps} | self.costs()
        return candidates_of(policies, self.setting(), playing, **options)

    def evaluate(self, candidate: Any, **options: Any) -> Any:
        return candidate.evaluate(
            self.episodes, self.alpha, seed=self.seed, greedy=self.plays_greedily, **options
        )


def shown_play(policies: Iterable[Any], results: Iterable[Any]) -> str | None:
    """None if the policies have only one way to play, or did not all play in the same way."""
    pairs = zip(policies, results, strict=True)
    plays = {result.play() for each, result in pairs if getattr(each, "can_sample", True)}
    return plays.pop() if len(plays) == 1 else None


def print_repeats_advice(flags: AnyPolicy, policies: Iterable[Any], results: Iterable[Any]) -> None:
    from torch_cvar.evaluation import repeats_advice
    from torch_cvar.runs import Run

    names = [flags.env] if flags.env else [x.config["env"] for x in policies if isinstance(x, Run)]
    # Our own games have no recorded data.
    ours = SHORT_NAMES.get(names[0], names[0]) in SHORT_NAMES.values()
    if not ours and (advice := repeats_advice([result.as_dict() for result in results])):
        print(
            f"\n{textwrap.fill(advice, shutil.get_terminal_size().columns, break_on_hyphens=False)}"
        )


def load(names: list[str], flags: Any) -> dict[str, dict[str, Any]]:
    """What each name stands for: a `Run` for each seed of a folder, or one policy under ""."""
    from torch_cvar.policies.outside import described, is_run, policy_from

    checked_options({"max_steps": flags.max_steps})
    runs = [name for name in names if is_run(name)]
    models = [name for name in names if name.lower().endswith(".zip") and name not in runs]
    if not runs and flags.env is None:
        raise OptionError("only a run knows its environment: name one with --env")
    for option in "best", "last", "for_alpha":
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


def open_run(directory: Path) -> Any:
    """A single `Run`, with a warning if it has chosen no result."""
    from torch_cvar.runs import SUMMARY, Run

    run = Run(directory)
    if not (run.directory / SUMMARY).exists():
        warn(f"{directory} is unfinished: after {run.env_steps:,} steps, it has chosen no result.")
    return run


def _runs_in(directory: Path, env: str | None) -> dict[str, Any]:
    from torch_cvar.runs import Run, has_policy, read_config

    if not (folders := seed_folders(directory)):
        return {"": open_run(directory)}
    finish = f"Finish it with: {resume_command(directory, env)}"
    if waiting := [seed for seed, folder in folders.items() if not has_policy(folder)]:
        raise RunError(f"seed {waiting[0]} of {directory} has not started. {finish}")
    runs = {f"seed {seed}": Run(folder) for seed, folder in folders.items()}
    first, *_ = configs = [vars(read_config(folder)) for folder in folders.values()]
    for (label, run), config in zip(runs.items(), configs, strict=True):
        if run.summary is None:
            warn(f"{label} of {directory} is unfinished, and is judged as it stands. {finish}")
        if differing := [name for name in first if name != "seed" and config[name] != first[name]]:
            warn(f"{label} of {directory} differs from the first seed in {flag(differing[0])}")
    return runs
