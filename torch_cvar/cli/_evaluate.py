"""`torch-cvar evaluate`."""

import json
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from tyro.conf import Positional

from torch_cvar.cli._parsing import check_sampling, parse
from torch_cvar.evaluation import evaluation_table
from torch_cvar.runs import Run


@dataclass(frozen=True)
class _Flags:
    """Score a run's policy on fresh episodes."""

    run_dir: Positional[Path]
    """The run's folder."""
    episodes: int | None = None
    """None is as many as the run's closing evaluation."""
    alpha: float | None = None
    """The mass of the worst tail. None is the run's."""
    seed: int = 0
    """Fixes the episodes. No seed repeats those of training."""
    greedy: bool = False
    """Take each step's likeliest action."""
    threads: int | None = None
    """Threads for Tetris. None is all cores."""
    json: bool = False
    """Print one JSON object."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "evaluate", arguments)
    check_sampling(flags)
    stored = Run(flags.run_dir)
    result = stored.evaluate(
        flags.episodes, flags.alpha, seed=flags.seed, greedy=flags.greedy, threads=flags.threads
    )
    if flags.json:
        training = {"env_steps": stored.env_steps, "iterations": stored.iterations}
        print(
            json.dumps(result.as_dict() | {"greedy": flags.greedy, "seed": flags.seed} | training)
        )
    else:
        Console().print(evaluation_table({"greedy" if flags.greedy else "sampled": result}))
