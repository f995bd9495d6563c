"""`torch-cvar compare`."""

import sys
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from tyro.conf import Positional

from torch_cvar.cli._parsing import check_sampling, output_path, parse
from torch_cvar.evaluation import (
    IMAGE_TYPES,
    draw_curves,
    draw_returns,
    evaluation_table,
    new_figure,
)
from torch_cvar.runs import OptionError, Run


@dataclass(frozen=True)
class _Flags:
    """Draw the learning curves and return histograms of runs, and print a table."""

    run_dirs: Positional[list[Path]]
    """The runs' folders."""
    episodes: int | None = None
    """Fresh episodes for each. None is as many as the first run's closing evaluation."""
    alpha: float | None = None
    """The tail for the table and histograms. None is the first run's."""
    seed: int = 0
    """Fixes the episodes."""
    greedy: bool = False
    """Take each step's likeliest action."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    check_sampling(flags)
    if not flags.run_dirs:
        raise OptionError("name at least one run folder")
    short = len({folder.name for folder in flags.run_dirs} - {""}) == len(flags.run_dirs)
    runs = {folder.name if short else str(folder): Run(folder) for folder in flags.run_dirs}
    output = output_path(flags.output, *IMAGE_TYPES)
    if len({stored.config["env"] for stored in runs.values()}) > 1:
        print("warning: these runs are of different environments", file=sys.stderr)
    first = next(iter(runs.values())).config
    episodes, alpha = flags.episodes or first["final_episodes"], flags.alpha or first["alpha"]
    results = {
        name: stored.evaluate(episodes, alpha, seed=flags.seed, greedy=flags.greedy)
        for name, stored in runs.items()
    }
    figure, axes = new_figure(2, 2)
    for axis, key, title in (axes[0], "mean", "Mean"), (axes[1], "cvar", "CVaR"):
        curves = {}
        for name, stored in runs.items():
            label = name if key == "mean" else f"{name} (alpha = {stored.config['alpha']:g})"
            points = stored.history.get(f"evaluation/{key}")
            curves[label] = [] if points is None else [points.numpy()]
        draw_curves(axis, curves, f"{title} on fresh episodes")
    draw_returns(axes[2], axes[3], {name: [result] for name, result in results.items()})
    figure.savefig(output)
    Console().print(evaluation_table(results))
    print(f"Wrote {output}")
