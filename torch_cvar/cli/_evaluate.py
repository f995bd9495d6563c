"""`torch-cvar evaluate`."""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from torch_cvar.cli._parsing import Subject, check_sampling, output_path, parse, with_progress
from torch_cvar.runs import OptionError


@dataclass(frozen=True)
class _Flags(Subject):
    """Score a run's policy on fresh episodes."""

    run_dir: Positional[Path]
    """The run's folder."""
    episodes: int | None = None
    """None is as many as the run's closing evaluation."""
    alpha: float | None = None
    """The mass of the worst tail. None is --for-alpha, or else the run's."""
    seed: int = 0
    """Fixes the episodes."""
    greedy: bool = False
    """Take each step's likeliest action, for --json, --worst and --plot. The table shows both."""
    importance_sampling: bool = False
    """Draw the conditions toward the tail, even if the run did not."""
    plain: bool = False
    """Draw them as they are declared, even if the run did not."""
    worst: int = 0
    """List this many of the worst episodes, with ids for `watch --replay`."""
    plot: Path | None = None
    """Draw the returns with their tail, and the CVaR at every alpha, in this file."""
    threads: int | None = None
    """Threads for Tetris. None is all cores."""
    json: bool = False
    """Print one JSON object."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "evaluate", arguments)
    check_sampling(flags)
    if flags.worst < 0:
        raise OptionError(f"--worst must be zero or more, got {flags.worst}")
    if flags.plain and flags.importance_sampling:
        raise OptionError("give --plain or --importance-sampling, not both")
    from rich.console import Console

    from torch_cvar.evaluation import (
        IMAGE_TYPES,
        conditions_table,
        evaluation_table,
        tail_figure,
        worst_table,
    )
    from torch_cvar.runs import Run, write_figure

    stored, play = Run(flags.run_dir), "greedy" if flags.greedy else "sampled"
    plot = flags.plot and output_path(flags.plot, *IMAGE_TYPES, name="plot")
    options = flags.subject() | {"seed": flags.seed, "threads": flags.threads}
    if flags.plain or flags.importance_sampling:
        options["importance_sampling"] = flags.importance_sampling
    with with_progress():
        results = {
            name: stored.evaluate(flags.episodes, flags.alpha, greedy=name == "greedy", **options)
            for name in ([play] if flags.json else ["greedy", "sampled"])
        }
    worst = results[play].worst(flags.worst)
    causes = results[play].tail_conditions()
    if plot:
        write_figure(plot, tail_figure(results[play], play))
    if flags.json:
        report = results[play].as_dict() | {"greedy": flags.greedy, "seed": flags.seed}
        report |= {"env_steps": stored.env_steps, "iterations": stored.iterations}
        report |= {} if flags.for_alpha is None else {"for_alpha": flags.for_alpha}
        report |= {"tail_conditions": causes} if causes else {}
        print(json.dumps(report | {"best": flags.best} | ({"worst": worst} if worst else {})))
        return
    Console().print(evaluation_table(results))
    if causes:
        Console().print(conditions_table(results[play], play))
    if worst:
        Console().print(worst_table(worst, f"the worst episodes of {play} play"))
        words = ["torch-cvar", "watch", str(flags.run_dir), "--replay", worst[0]["id"]]
        print(f"See one with: {shlex.join(words + flags.environment_words())}")
    if plot:
        print(f"Wrote {plot}")
