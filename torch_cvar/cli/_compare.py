"""`torch-cvar compare`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from torch_cvar.cli._parsing import Subject, check_sampling, output_path, parse, with_progress
from torch_cvar.runs import OptionError, checked_options, flag


@dataclass(frozen=True)
class _Flags(Subject):
    """Say whether each run is safer than the first, and draw their curves and returns."""

    run_dirs: Positional[list[Path]]
    """The runs' folders."""
    episodes: int | None = None
    """Fresh episodes for each. None is as many as the first run's closing evaluation."""
    alpha: float | None = None
    """The tail for the table and histograms. None is --for-alpha, or else the first run's."""
    seed: int = 0
    """Fixes the episodes, which all runs share."""
    greedy: bool = False
    """Take each step's likeliest action."""
    max_steps: int | None = None
    """Cut every run's episodes here. None is where the first run cuts them."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    check_sampling(flags)
    checked_options({"max_steps": flags.max_steps})
    if not flags.run_dirs:
        raise OptionError("name at least one run folder")
    from rich.console import Console

    from torch_cvar.evaluation import IMAGE_TYPES, difference_table, evaluation_table
    from torch_cvar.runs import Run, write_figure

    short = len({folder.name for folder in flags.run_dirs} - {""}) == len(flags.run_dirs)
    runs = {folder.name if short else str(folder): Run(folder) for folder in flags.run_dirs}
    output = output_path(flags.output, *IMAGE_TYPES)
    first, *others = (stored.config for stored in runs.values())
    _warn_of_differences(flags, [first, *others])
    shared = _shared_options(flags, [first, *others])
    for stored in runs.values():
        stored.play_with(**shared)
    episodes = flags.episodes or next(iter(runs.values())).closing_episodes()
    alpha = flags.alpha or flags.for_alpha or first["alpha"]
    options = flags.subject() | {"seed": flags.seed, "greedy": flags.greedy}
    configs = first, *others
    if all(flags.conditions or c["conditions"] for c in configs) and any(
        c["importance_sampling"] for c in configs
    ):
        options["importance_sampling"] = True
    with with_progress():
        results = {
            name: stored.evaluate(episodes, alpha, **options) for name, stored in runs.items()
        }
    write_figure(output, _figure(runs, results))
    Console().print(evaluation_table(results))
    if others and len(results) > 1:
        Console().print(difference_table(results))
    print(f"Wrote {output}")


def _shared_options(flags: Any, configs: list[dict[str, Any]]) -> dict[str, Any]:
    """Those that say how to play the episodes, which must be the same for a fair comparison."""
    first, counts = configs[0], [config["num_envs"] for config in configs if config["num_envs"]]
    limit = flags.max_steps or first["max_steps"]
    if not flags.max_steps and any(config["max_steps"] != limit for config in configs):
        how = f"--max-steps {limit}" if limit else "no --max-steps"
        _warn(f"the runs differ in --max-steps, so all are judged like the first, with {how}")
    copies = {"num_envs": min(counts, default=None), "vectorization": first["vectorization"]}
    return copies | {"max_steps": limit}


def _warn_of_differences(flags: Any, configs: list[dict[str, Any]]) -> None:
    """Say what still differs between the runs' environments, once the flags have been applied."""
    from torch_cvar.runs import plain_conditions

    if not flags.env and len({config["env"] for config in configs}) > 1:
        _warn("these runs are of different environments")
        return
    given = {"env_kwargs": flags.env_kwargs, "conditions": plain_conditions(flags.conditions) or {}}
    for option, replaced in given.items():
        own = [(config[option] or {}) | replaced for config in configs]
        names = [
            k
            for k in sorted(set().union(*own))
            if any(o.get(k, ...) != own[0].get(k, ...) for o in own)
        ]
        if names:
            _warn(
                f"each run is judged with its own {flag(option)}, which differ in "
                f"{', '.join(names)}. To compare the policies in one environment, give those here"
            )


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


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
