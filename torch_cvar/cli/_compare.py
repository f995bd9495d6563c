"""`torch-cvar compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar.cli._parsing import output_path, parse
from torch_cvar.cli._policies import AnyPolicy, load, print_repeats_advice, shown_play

_Results = dict[str, dict[str, Any]]  # Evaluations by policy, and then by seed.


@dataclass(frozen=True)
class _Flags(AnyPolicy):
    """Say whether each policy is safer than the first, and draw their curves and returns.

    A policy that is not a run plays in the first run's environment, or in --env.
    """

    run_dirs: Positional[Annotated[list[str], arg(metavar="POLICY [POLICY ...]")]]
    """Runs, folders of seeds, module:function, SB3 .zip files, exported files, or random."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    flags.check()
    from torch_cvar.evaluation import IMAGE_TYPES, ProgressBar
    from torch_cvar.runs import Run, write_figure

    output, loaded = output_path(flags.output, *IMAGE_TYPES), load(flags.run_dirs, flags)
    short = len({Path(name).name for name in flags.run_dirs} - {""}) == len(flags.run_dirs)
    policies = {Path(name).name if short else name: seeds for name, seeds in loaded.items()}
    runs = {
        name: [*seeds.values()]
        for name, seeds in policies.items()
        if isinstance(next(iter(seeds.values())), Run)
    }
    named = [
        (name, label, each) for name, seeds in policies.items() for label, each in seeds.items()
    ]
    every = [each for _, _, each in named]
    results: _Results = {name: {} for name in policies}
    with ProgressBar():
        for (name, label, _), candidate in zip(named, flags.candidates(every), strict=True):
            try:
                results[name][label] = flags.evaluate(candidate)
            except Exception as error:
                error.add_note(f"That was in the evaluation of {name}")
                raise
    play = shown_play(every, (results[name][label] for name, label, _ in named))
    write_figure(
        output,
        _figure(runs, results, play, bool(flags.env or flags.env_kwargs or flags.conditions)),
    )
    _print_tables(results, play)
    print_repeats_advice(flags, every, (results[name][label] for name, label, _ in named))
    sampled = [
        f"{name} {label}".strip()
        for name, label, _ in named
        if results[name][label].play() == "sampled"
    ]
    if sampled and not play:
        print(f"These sample their actions: {', '.join(sampled)}.")
    if flags.last:
        print("Each run played its last policy, and not its result.")
    print(f"Wrote {output}")


def _print_tables(results: _Results, play: str | None) -> None:
    from rich.console import Console

    from torch_cvar.evaluation import cost_tables, difference_table, scope_of_verdicts, seeds_table

    (console := Console()).print(seeds_table(results, play))
    if len(results) > 1:
        console.print(difference_table({k: [*v.values()] for k, v in results.items()}, play))
    for table in cost_tables(results, compared=True):
        console.print(table)
    if len(results) > 1:
        console.print(scope_of_verdicts({k: len(v) for k, v in results.items()}))


def _figure(runs: dict[str, list[Any]], results: _Results, shown: str | None, moved: bool) -> Any:
    """`moved` says that the policies were judged in another setting than that of training."""
    from torch_cvar.evaluation import draw_costs, draw_history, draw_returns, finish, new_figure

    returns = {name: [*seeds.values()] for name, seeds in results.items()}
    costs, first = next(iter(returns.values()))[0].costs, 2 + 2 * bool(runs)
    figure, axes = new_figure(first // 2 + -(-len(costs) // 2), 2)
    draw_costs(axes[first:], returns)
    draw_returns(axes[0], axes[1], returns, f"{shown} play".capitalize() if shown else "Returns")
    held_out = {bool(seeds[0].scenarios) for seeds in runs.values()}
    where = (
        "validation scenarios" if held_out == {True} else "episodes of each run's own environment"
    )
    elsewhere = moved or any(seeds[0].scenarios for seeds in returns.values())
    alphas = {seeds[0].config["alpha"] for seeds in runs.values()}
    for axis, key, title in zip(axes[2:first], ("mean", "cvar"), ("Mean", "CVaR"), strict=False):
        for name, seeds in runs.items():
            # Runs from before format 3 were evaluated in sampled play only.
            logged = all(f"greedy/{key}" in each.history for each in seeds)
            play = results[name][next(iter(results[name]))].play() if logged else "sampled"
            notes = [f"alpha = {seeds[0].config['alpha']:g}"] * (key == "cvar" and len(alphas) > 1)
            notes += [f"{play} play"] * (play != shown)
            notes += ["validation"] * (len(held_out) > 1 and bool(seeds[0].scenarios))
            label = f"{name} ({', '.join(notes)})" if notes else name
            curves = [each.curve(play, key) for each in seeds]
            draw_history(axis, curves, label, list(results).index(name))
        ends = {seeds[0].steps_at(seeds[0].config["warm_start"]) for seeds in runs.values()}
        for order, end in enumerate(sorted(ends - {0})):
            axis.axvline(end, color="0.4", linestyle=":", label="_" * order + "the warm start ends")
        tail = f" at alpha = {min(alphas):g}" if key == "cvar" and len(alphas) == 1 else ""
        finish(
            axis,
            f"{title}{tail} during training" + f",\non {where}" * elsewhere,
            "environment steps",
            f"return, {shown} play" if shown else "return",
        )
    return figure
