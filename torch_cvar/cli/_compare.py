"""`torch-cvar compare`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from torch_cvar.cli._parsing import Subject, check_sampling, output_path, parse
from torch_cvar.runs import OptionError


@dataclass(frozen=True)
class _Flags(Subject):
    """Say whether each run is safer than the first, and draw their curves and returns."""

    run_dirs: Positional[list[Path]]
    """The runs' folders."""
    episodes: int | None = None
    """Fresh episodes for each. None is as many as the first run's closing evaluation."""
    alpha: float | None = None
    """The tail for the table and histograms. None is the first run's."""
    seed: int = 0
    """Fixes the episodes, which all runs share."""
    greedy: bool = False
    """Take each step's likeliest action."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    check_sampling(flags)
    if not flags.run_dirs:
        raise OptionError("name at least one run folder")
    from rich.console import Console

    from torch_cvar.evaluation import IMAGE_TYPES, difference_table, evaluation_table
    from torch_cvar.runs import Run, write_figure

    short = len({folder.name for folder in flags.run_dirs} - {""}) == len(flags.run_dirs)
    runs = {folder.name if short else str(folder): Run(folder) for folder in flags.run_dirs}
    output = output_path(flags.output, *IMAGE_TYPES)
    first, *others = (stored.config for stored in runs.values())
    if not flags.env and any(config["env"] != first["env"] for config in others):
        print("warning: these runs are of different environments", file=sys.stderr)
    elif not flags.env_kwargs and any(c["env_kwargs"] != first["env_kwargs"] for c in others):
        print(
            "warning: each run is judged with its own --env-kwargs, which differ", file=sys.stderr
        )
    elif not flags.conditions and any(c["conditions"] != first["conditions"] for c in others):
        print("warning: each run is judged in its own --conditions, which differ", file=sys.stderr)
    episodes, alpha = flags.episodes or first["final_episodes"], flags.alpha or first["alpha"]
    options = flags.subject() | {"seed": flags.seed, "greedy": flags.greedy}
    configs = first, *others
    if all(c["conditions"] for c in configs) and any(c["importance_sampling"] for c in configs):
        options["importance_sampling"] = True
    results = {name: stored.evaluate(episodes, alpha, **options) for name, stored in runs.items()}
    write_figure(output, _figure(runs, results))
    Console().print(evaluation_table(results))
    if others and len(results) > 1:
        Console().print(difference_table(results))
    print(f"Wrote {output}")


def _figure(runs: dict[str, Any], results: dict[str, Any]) -> Any:
    from torch_cvar.evaluation import draw_history, draw_returns, finish, new_figure

    figure, axes = new_figure(2, 2)
    for axis, key, title in (axes[0], "mean", "Mean"), (axes[1], "cvar", "CVaR"):
        marked = set()
        for index, (name, stored) in enumerate(runs.items()):
            label = name if key == "mean" else f"{name} (alpha = {stored.config['alpha']:g})"
            tags = f"evaluation/{key}", f"interval/{key}_low", f"interval/{key}_high"
            points, lows, highs = map(stored.history.get, tags)
            draw_history(axis, points, lows, highs, label, index)
            marked.add(stored.config["warm_start"])
        for order, end in enumerate(sorted(marked - {0})):
            axis.axvline(end, color="0.4", linestyle=":", label="_" * order + "the warm start ends")
        finish(axis, f"{title} of sampled play, with 95% intervals", "iteration", "return")
    draw_returns(axes[2], axes[3], {name: [result] for name, result in results.items()})
    return figure
