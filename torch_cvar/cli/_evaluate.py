"""`torch-cvar evaluate`."""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar.cli._parsing import check_sampling, output_path, parse, with_progress
from torch_cvar.cli._policies import DEFAULT_ALPHA, DEFAULT_EPISODES, AnySubject, evaluator, load
from torch_cvar.runs import OptionError


@dataclass(frozen=True)
class _Flags(AnySubject):
    """Score a run or any other policy on fresh episodes."""

    run_dir: Positional[Annotated[str, arg(metavar="POLICY")]]
    """A run folder. Or with --env: module:function, an SB3 .zip, an exported file, or random."""
    episodes: int | None = None
    """None is as many as the run's closing evaluation, or else 10,000."""
    alpha: float | None = None
    """The mass of the worst tail. None is --for-alpha, or the run's, or else 0.05."""
    seed: int = 0
    """Fixes the episodes."""
    greedy: bool = False
    """Take each step's likeliest action, for --json, --worst and --plot. The table shows both."""
    importance_sampling: bool = False
    """Draw the conditions toward the tail, even if the run did not."""
    plain: bool = False
    """Draw the conditions as they are declared, without importance sampling."""
    max_steps: int | None = None
    """Cut episodes here. None is where the run cuts them."""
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

    plot = flags.plot and output_path(flags.plot, *IMAGE_TYPES, name="plot")
    (policy,) = load([flags.run_dir], flags).values()
    stored = policy if isinstance(policy, Run) else None
    plays = ["greedy", "sampled"] if getattr(policy, "can_sample", True) else [flags.run_dir]
    play = plays[0] if flags.greedy else plays[-1]
    if stored is not None:
        limit = {"max_steps": flags.max_steps} if flags.max_steps else {}
        policy, sizes = stored.playing_with(**limit), (flags.episodes, flags.alpha)
    else:
        sizes = flags.episodes or DEFAULT_EPISODES, flags.alpha or DEFAULT_ALPHA
    evaluate, options = evaluator(policy, flags), _options(flags, of_run=stored is not None)
    with with_progress():
        results = {
            name: evaluate(*sizes, greedy=name != "sampled", **options)
            for name in ([play] if flags.json else plays)
        }
    worst = results[play].worst(flags.worst)
    causes = results[play].tail_conditions()
    if plot:
        write_figure(plot, tail_figure(results[play], play if plays[1:] else None))
    if flags.json:
        report = results[play].as_dict() | {"greedy": play != "sampled", "seed": flags.seed}
        if stored is not None:
            report |= {"env_steps": stored.env_steps, "iterations": stored.iterations}
        report |= {} if flags.for_alpha is None else {"for_alpha": flags.for_alpha}
        report |= {"tail_conditions": causes} if causes else {}
        print(json.dumps(report | {"best": flags.best} | ({"worst": worst} if worst else {})))
        return
    Console().print(evaluation_table(results))
    subject = f"{play} play" if plays[1:] else play
    if causes:
        Console().print(conditions_table(results[play], subject))
    if worst:
        Console().print(worst_table(worst, f"the worst episodes of {subject}"))
    if worst and stored is not None and not flags.max_steps:
        words = ["torch-cvar", "watch", flags.run_dir, "--replay", worst[0]["id"]]
        print(f"See one with: {shlex.join(words + flags.environment_words())}")
    if plot:
        print(f"Wrote {plot}")


def _options(flags: Any, *, of_run: bool) -> dict[str, Any]:
    if not of_run:
        if flags.importance_sampling and not flags.conditions:
            raise OptionError("importance sampling in an evaluation needs --conditions to draw")
        return {"importance_sampling": bool(flags.conditions) and not flags.plain}
    given = flags.plain or flags.importance_sampling
    weighted = flags.importance_sampling if given else None
    return {"threads": flags.threads, "importance_sampling": weighted}
