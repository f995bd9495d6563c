"""`torch-cvar evaluate`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar._text import shell_command
from torch_cvar.cli._parsing import check_sampling, output_path, parse, with_progress
from torch_cvar.cli._policies import (
    DEFAULT_ALPHA,
    DEFAULT_EPISODES,
    AnySubject,
    check_one_environment,
    evaluator,
    load,
    plays_of,
)
from torch_cvar.runs import OptionError, path_word

_Results = dict[str, dict[str, Any]]  # Evaluations by the kind of play, and then by seed.


@dataclass(frozen=True)
class _Flags(AnySubject):
    """Score a run or any other policy on fresh episodes."""

    run_dir: Positional[Annotated[str, arg(metavar="POLICY")]]
    """A run, a folder of seeds, module:function, an SB3 .zip, an exported file, or random."""
    episodes: int | None = None
    """None is as many as the run's closing evaluation, or else 10,000."""
    alpha: float | None = None
    """The share in the worst tail. None is --for-alpha, or the run's, or else 0.05."""
    seed: int = 0
    """Fixes the episodes."""
    greedy: bool = False
    """Use greedy play for --worst, --plot and --json's top level. The table has both plays."""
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
    from torch_cvar.evaluation import IMAGE_TYPES
    from torch_cvar.runs import Run, write_figure

    plot = flags.plot and output_path(flags.plot, *IMAGE_TYPES, name="plot")
    (policies,) = load([flags.run_dir], flags).values()
    runs = {label: each for label, each in policies.items() if isinstance(each, Run)}
    check_one_environment([*runs.values()], flags)
    plays = plays_of(policies.values())
    chosen = plays[0] if flags.greedy else plays[-1]  # For --json, --worst and --plot.
    results = _evaluated(flags, policies, runs, plays[:1] if flags.json and flags.greedy else plays)
    if plot:
        write_figure(plot, _figure(results[chosen], chosen if plays[1:] else None))
    if flags.json:
        print(json.dumps(_as_json(flags, results, chosen, runs)))
        return
    _print_tables(flags, results, chosen, runs)
    if plot:
        print(f"Wrote {plot}")


def _evaluated(
    flags: Any, policies: dict[str, Any], runs: dict[str, Any], plays: list[str]
) -> _Results:
    options = _options(flags, of_run=bool(runs))
    if runs:
        first = next(iter(runs.values()))
        if flags.max_steps:
            policies = {k: run.playing_with(max_steps=flags.max_steps) for k, run in runs.items()}
        alpha = flags.alpha or flags.for_alpha or first.config["alpha"]
        sizes = (
            flags.episodes or first.default_episodes(alpha, options["importance_sampling"]),
            alpha,
        )
    else:
        sizes = flags.episodes or DEFAULT_EPISODES, flags.alpha or DEFAULT_ALPHA
    with with_progress():
        return {
            play: {
                label: evaluator(policy, flags)(*sizes, greedy=play == "greedy", **options)
                for label, policy in policies.items()
            }
            for play in plays
        }


def _figure(seeds: dict[str, Any], play: str | None) -> Any:
    from torch_cvar.evaluation import draw_returns, new_figure, tail_figure

    if "" in seeds:
        return tail_figure(seeds[""], play)
    figure, (whole, tail) = new_figure(1, 2)
    draw_returns(whole, tail, {k: [v] for k, v in seeds.items()}, f"{play} play".capitalize())
    return figure


def _as_json(flags: Any, results: _Results, chosen: str, runs: dict[str, Any]) -> dict[str, Any]:
    from torch_cvar.evaluation import seeds_summary

    def of_one(label: str) -> dict[str, Any]:
        result = results[chosen][label]
        report = {f"{play}_play": seeds[label].as_dict() for play, seeds in results.items()}
        report |= {"play": chosen} | result.as_dict()
        report |= {"greedy": chosen == "greedy", "seed": flags.seed, "best": flags.best}
        if runs:
            report |= {"env_steps": runs[label].env_steps, "iterations": runs[label].iterations}
        optional = {
            "for_alpha": flags.for_alpha,
            "tail_conditions": result.tail_conditions(),
            "worst": result.worst(flags.worst),
        }
        return report | {key: value for key, value in optional.items() if value}

    if "" in results[chosen]:
        return of_one("")
    report = {f"{play}_play": seeds_summary([*seeds.values()]) for play, seeds in results.items()}
    return report | {"seeds": {label.split()[1]: of_one(label) for label in runs}}


def _print_tables(flags: Any, results: _Results, chosen: str, runs: dict[str, Any]) -> None:
    from rich.console import Console

    from torch_cvar.evaluation import conditions_table, evaluation_table, seeds_table, worst_table

    console, fixed = Console(), len(results) == 1
    if "" in results[chosen]:
        rows = {flags.run_dir if fixed else play: seeds[""] for play, seeds in results.items()}
        console.print(evaluation_table(rows))
    else:
        console.print(seeds_table(results, None))
        print("\nAn average and its interval are about these seeds only.")
    for label, result in results[chosen].items():
        subject = flags.run_dir if fixed else ", ".join(filter(None, [f"{chosen} play", label]))
        if result.tail_conditions():
            console.print(conditions_table(result, subject))
        if worst := result.worst(flags.worst):
            console.print(worst_table(worst, subject))
        if worst and runs and not flags.max_steps:
            words = [
                "torch-cvar",
                "watch",
                path_word(runs[label].directory),
                "--replay",
                worst[0]["id"],
            ]
            print(f"See one with: {shell_command(*words, *flags.environment_words())}")


def _options(flags: Any, *, of_run: bool) -> dict[str, Any]:
    if not of_run:
        if flags.importance_sampling and not flags.conditions:
            raise OptionError("importance sampling in an evaluation needs --conditions to draw")
        return {"importance_sampling": bool(flags.conditions) and not flags.plain}
    given = flags.plain or flags.importance_sampling
    weighted = flags.importance_sampling if given else None
    return {"threads": flags.threads, "importance_sampling": weighted}
