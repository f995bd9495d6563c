"""`torch-cvar evaluate`."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar._errors import OptionError
from torch_cvar._text import shell_command
from torch_cvar.cli._parsing import output_path, parse
from torch_cvar.cli._policies import AnyPolicy, load, print_repeats_advice, shown_play
from torch_cvar.runs import path_word

_Results = dict[str, Any]  # Evaluations by seed, or a single one under "".


@dataclass(frozen=True)
class _Flags(AnyPolicy):
    """Score a run or any other policy on fresh episodes, or on scenarios."""

    run_dir: Positional[Annotated[str, arg(metavar="POLICY")]]
    """A run, a folder of seeds, module:function, an SB3 .zip, an exported file, or random."""
    importance_sampling: bool = False
    """Draw the conditions toward the tail, even if the run did not."""
    plain: bool = False
    """Draw the conditions as they are declared, without importance sampling."""
    worst: int = 0
    """List this many of the worst episodes, with ids for `watch --replay`."""
    plot: Path | None = None
    """Draw the returns with their tail, and the CVaR at every alpha, in this file."""
    threads: int | None = None
    """Threads for a game's compiled kernel. None is all cores."""
    json: bool = False
    """Print one JSON object."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "evaluate", arguments)
    flags.check()
    if flags.worst < 0:
        raise OptionError(f"--worst must be zero or more, got {flags.worst}")
    if flags.plain and flags.importance_sampling:
        raise OptionError("give --plain or --importance-sampling, not both")
    from torch_cvar.evaluation import IMAGE_TYPES, ProgressBar
    from torch_cvar.runs import Run, check_one_environment, write_figure

    plot = flags.plot and output_path(flags.plot, *IMAGE_TYPES, name="plot")
    (policies,) = load([flags.run_dir], flags).values()
    runs = {label: each for label, each in policies.items() if isinstance(each, Run)}
    check_one_environment([*runs.values()], flags.setting())
    weighted = flags.importance_sampling if flags.plain or flags.importance_sampling else None
    results: _Results = {}
    with ProgressBar():
        # Each run keeps its own options, so that `watch` can replay its episodes.
        for label, policy in policies.items():
            (candidate,) = flags.candidates([policy], threads=flags.threads)
            if first := next(iter(results.values()), None):
                candidate = replace(candidate, episodes=first.episodes, alpha=first.alpha)
            results[label] = flags.evaluate(candidate, importance_sampling=weighted)
    play = shown_play(policies.values(), results.values())
    if plot:
        write_figure(plot, _figure(results, play))
    if flags.json:
        print(json.dumps(_as_json(flags, results, runs)))
        return
    _print_tables(flags, results, play, runs)
    print_repeats_advice(flags, policies.values(), results.values())
    if plot:
        print(f"Wrote {plot}")


def _figure(seeds: dict[str, Any], play: str | None) -> Any:
    from torch_cvar.evaluation import draw_costs, draw_returns, new_figure, tail_figure

    if "" in seeds:
        return tail_figure(seeds[""], play)
    costs = next(iter(seeds.values())).costs
    figure, (whole, tail, *others) = new_figure(1 + -(-len(costs) // 2), 2)
    draw_costs(others, {k: [v] for k, v in seeds.items()})
    draw_returns(
        whole,
        tail,
        {k: [v] for k, v in seeds.items()},
        f"{play} play".capitalize() if play else "Returns",
    )
    return figure


def _as_json(flags: Any, results: _Results, runs: dict[str, Any]) -> dict[str, Any]:
    from torch_cvar.evaluation import plain_rows, seeds_summary

    def of_one(label: str) -> dict[str, Any]:
        result = results[label]
        report = (
            {"play": result.play()}
            | result.as_dict()
            | {"seed": flags.seed, "best": flags.best, "last": flags.last}
        )
        if runs:
            report |= {"env_steps": runs[label].env_steps, "iterations": runs[label].iterations}
        optional = {
            "for_alpha": flags.for_alpha,
            "tail_conditions": result.tail_conditions(),
            "worst": plain_rows(result.worst(flags.worst)),
            "worst_by_cost": {
                name: plain_rows(result.worst(flags.worst, name))
                for name in result.costs
                if flags.worst
            },
        }
        return report | {key: value for key, value in optional.items() if value}

    if "" in results:
        return of_one("")
    first = next(iter(results.values()))
    plays = sorted({each.play() for each in results.values()})
    report = {"play": " and ".join(plays), "alpha": first.alpha, "episodes": first.episodes}
    report |= {key: value for key, value in first.as_dict().items() if key == "scenarios"}
    report |= seeds_summary([*results.values()])
    return report | {"seeds": {label.split()[1]: of_one(label) for label in runs}}


def _print_tables(flags: Any, results: _Results, play: str | None, runs: dict[str, Any]) -> None:
    from rich.console import Console

    from torch_cvar.evaluation import (
        conditions_table,
        cost_tables,
        evaluation_table,
        seeds_table,
        worst_table,
    )

    console = Console()
    which = "best, " * flags.best + "last, " * flags.last
    name = which + (play or (flags.run_dir if "" in results else ""))
    if "" in results:
        console.print(evaluation_table({name: results[""]}))
    else:
        console.print(seeds_table({play or "result": results}, None))
        print("\nAn average and its interval are about these seeds only.")
    for table in cost_tables({name.rstrip(", "): results}):
        console.print(table)
    for label, result in results.items():
        subject = (
            ", ".join(filter(None, [f"{result.play()} play", label]))
            if play or label
            else flags.run_dir
        )
        if result.tail_conditions():
            console.print(conditions_table(result, subject))
        if worst := result.worst(flags.worst):
            console.print(worst_table(worst, subject))
            for cost in result.costs:
                console.print(worst_table(result.worst(flags.worst, cost), f"{subject}, by {cost}"))
        if worst and runs and not flags.max_steps:
            words = [
                "torch-cvar",
                "watch",
                path_word(runs[label].directory),
                "--replay",
                worst[0]["id"],
            ]
            print(f"See one with: {shell_command(*words, *flags.environment_words())}")
