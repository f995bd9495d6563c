"""`torch-cvar sweep`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rich.console import Console

from torch_cvar._errors import OptionError
from torch_cvar.cli._parsing import parse
from torch_cvar.cli._train import given_options

_VALUES = {"cvar-weight": (0, 0.1, 0.25, 0.5, 1), "alpha": (0.05, 0.1, 0.25, 0.5, 1)}


@dataclass(frozen=True)
class _Flags:
    """Train a run for each value, and plot the mean against the CVaR at --alpha.

    The flags of `train` apply to every run. Run the command again to resume it.
    """

    over: Literal["cvar-weight", "alpha"] = "cvar-weight"
    """The CVaR's share in --objective mean-cvar, or the tail that each run trains on."""
    values: tuple[float, ...] = ()
    """By default, five from risk-averse to risk-neutral."""
    run_dir: Path = Path("runs/sweep")
    """Gets a folder for each value, sweep.json and sweep.png."""


def run(arguments: list[str]) -> None:
    flags, rest = parse(_Flags, "sweep", arguments, return_unknown_args=True)
    options = given_options(rest, "sweep")
    from torch_cvar.evaluation import (
        ProgressBar,
        cost_tables,
        draw_frontier,
        evaluation_table,
        new_figure,
    )
    from torch_cvar.runs import write_figure, write_json
    from torch_cvar.runs.training import finished_run, new_config

    if "seeds" in options:
        raise OptionError("a sweep trains one seed: give --seed, and not --seeds")
    options.pop("resume", None)
    options.pop("run_dir", None)  # Only a --config file can have given it.
    launch = {
        name: options.pop(name)
        for name in ("threads", "device", "vec_normalize")
        if name in options
    }
    name = flags.over.replace("-", "_")
    if name == "cvar_weight":
        if name in options:
            raise OptionError("the sweep sets --cvar-weight: give its values with --values")
        options = {"objective": "mean-cvar"} | options
    variants = {value: options | {name: value} for value in flags.values or _VALUES[flags.over]}
    for variant in variants.values():  # Find a bad value before the first run, not after it.
        new_config(variant)
    alpha, results, points = new_config(options).alpha, {}, []
    for value, variant in variants.items():
        stored = finished_run(flags.run_dir / f"{flags.over}-{value:g}", variant, **launch)
        with ProgressBar():
            results[value] = stored.evaluate(alpha=alpha, threads=launch.get("threads"))
        points.append({"value": value, "play": results[value].play()} | results[value].as_dict())
    write_json(flags.run_dir / "sweep.json", {"over": flags.over, "points": points})
    labelled = {f"{flags.over} {value:g}": result for value, result in results.items()}
    figure, (axis,) = new_figure(1, 1)
    draw_frontier(axis, labelled)
    write_figure(flags.run_dir / "sweep.png", figure)
    Console().print(
        evaluation_table(labelled), *cost_tables({k: {"": v} for k, v in labelled.items()})
    )
    print(f"Wrote {flags.run_dir / 'sweep.png'}")
