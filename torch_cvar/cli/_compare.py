"""`torch-cvar compare`."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar.cli._messages import warn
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

_Results = dict[str, dict[str, Any]]  # Evaluations by policy, and then by seed.


@dataclass(frozen=True)
class _Flags(AnySubject):
    """Say whether each policy is safer than the first, and draw their curves and returns.

    A policy that is not a run plays in the first run's environment, or in --env.
    """

    run_dirs: Positional[Annotated[list[str], arg(metavar="POLICY [POLICY ...]")]]
    """Runs, folders of seeds, module:function, SB3 .zip files, exported files, or random."""
    episodes: int | None = None
    """Fresh episodes for each. None is as in the first run's closing evaluation, or else 10,000."""
    alpha: float | None = None
    """The share in the worst tail. None is --for-alpha, or the first run's, or else 0.05."""
    seed: int = 0
    """Fixes the episodes, which all policies share."""
    greedy: bool = False
    """Leave out the tables of sampled play, which otherwise follow those of greedy play."""
    max_steps: int | None = None
    """Cut all episodes here. None is where the first run cuts them."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    check_sampling(flags)
    from torch_cvar.evaluation import IMAGE_TYPES
    from torch_cvar.runs import Run, write_figure

    output, loaded = output_path(flags.output, *IMAGE_TYPES), load(flags.run_dirs, flags)
    short = len({Path(name).name for name in flags.run_dirs} - {""}) == len(flags.run_dirs)
    policies = {Path(name).name if short else name: seeds for name, seeds in loaded.items()}
    runs = {
        name: [*seeds.values()]
        for name, seeds in policies.items()
        if isinstance(next(iter(seeds.values())), Run)
    }
    plays = plays_of(each for seeds in policies.values() for each in seeds.values())
    results = _evaluated(
        flags,
        policies,
        [x for seeds in runs.values() for x in seeds],
        plays[:1] if flags.greedy else plays,
    )
    write_figure(output, _figure(runs, results["greedy"], fixed=len(plays) == 1))
    _print_tables(results, fixed=len(plays) == 1)
    print(f"Wrote {output}")


def _evaluated(
    flags: Any, policies: dict[str, dict[str, Any]], runs: list[Any], plays: list[str]
) -> dict[str, _Results]:
    """For each kind of play, on episodes that all policies share."""
    from torch_cvar.any_policy import plays_alone

    alpha, weighted, played = DEFAULT_ALPHA, bool(flags.conditions), {}
    # A native vector environment may draw other episodes than the single one of a function.
    alone = any(plays_alone(each) for seeds in policies.values() for each in seeds.values())
    if configs := [stored.config for stored in runs]:
        check_one_environment(runs, flags)
        shared = _shared_options(flags, configs) | ({"vectorization": "sync"} if alone else {})
        played = {stored: stored.playing_with(shared_seeds=True, **shared) for stored in runs}
        alpha = configs[0]["alpha"]
        weighted = all(flags.conditions or c["conditions"] for c in configs) and any(
            c["importance_sampling"] for c in configs
        )
    alpha = flags.alpha or flags.for_alpha or alpha
    episodes = runs[0].default_episodes(alpha, weighted) if runs else DEFAULT_EPISODES
    sizes = flags.episodes or episodes, alpha

    @cache
    def result(name: str, policy: Any, greedy: bool) -> Any:
        if not greedy and not getattr(policy, "can_sample", True):
            return result(name, policy, True)
        beside = next(iter(played.values()), None)
        evaluate = evaluator(played.get(policy, policy), flags, beside, singles=alone)
        try:
            return evaluate(*sizes, greedy=greedy, importance_sampling=weighted or None)
        except Exception as error:
            error.add_note(f"That was in the evaluation of {name}")
            raise

    with with_progress():
        return {
            play: {
                name: {label: result(name, each, play == "greedy") for label, each in seeds.items()}
                for name, seeds in policies.items()
            }
            for play in plays
        }


def _print_tables(results: dict[str, _Results], *, fixed: bool) -> None:
    """`fixed` policies have only one way to play."""
    from rich.console import Console

    from torch_cvar.evaluation import difference_table, scope_of_verdicts, seeds_table

    console = Console()
    for play, policies in results.items():
        console.print(seeds_table(policies, None if fixed else play))
        if len(policies) > 1:
            seeds = {name: [*each.values()] for name, each in policies.items()}
            console.print(difference_table(seeds, None if fixed else play))
    if len(results["greedy"]) > 1:
        console.print(scope_of_verdicts({k: len(v) for k, v in results["greedy"].items()}))


def _shared_options(flags: Any, configs: list[dict[str, Any]]) -> dict[str, Any]:
    """Those that say how to play the episodes, which must be the same for a fair comparison."""
    first, counts = configs[0], [config["num_envs"] for config in configs if config["num_envs"]]
    limit = flags.max_steps or first["max_steps"]
    if not flags.max_steps and any(config["max_steps"] != limit for config in configs):
        how = f"--max-steps {limit}" if limit else "no --max-steps"
        warn(f"the runs differ in --max-steps, so all are judged like the first, with {how}")
    copies = {"num_envs": min(counts, default=None), "vectorization": first["vectorization"]}
    cuts = [config["default_cut"] for config in configs]
    return copies | {"max_steps": limit, "default_cut": max(cuts) if all(cuts) else None}


def _figure(runs: dict[str, list[Any]], results: _Results, *, fixed: bool) -> Any:
    from torch_cvar.evaluation import draw_history, draw_returns, finish, new_figure

    figure, axes = new_figure(1 + bool(runs), 2)
    returns = {name: [*seeds.values()] for name, seeds in results.items()}
    draw_returns(axes[0], axes[1], returns, "Returns" if fixed else "Greedy play")
    alphas = {seeds[0].config["alpha"] for seeds in runs.values()}
    for axis, key, title in zip(axes[2:], ("mean", "cvar"), ("Mean", "CVaR"), strict=False):
        for name, seeds in runs.items():
            # Runs from before format 3 were evaluated in sampled play only.
            play = "greedy" if all(f"greedy/{key}" in each.history for each in seeds) else "sampled"
            notes = [f"alpha = {seeds[0].config['alpha']:g}"] * (key == "cvar" and len(alphas) > 1)
            notes += ["sampled play"] * (play == "sampled")
            label = f"{name} ({', '.join(notes)})" if notes else name
            curves = [each.curve(play, key) for each in seeds]
            draw_history(axis, curves, label, list(results).index(name))
        ends = {seeds[0].steps_at(seeds[0].config["warm_start"]) for seeds in runs.values()}
        for order, end in enumerate(sorted(ends - {0})):
            axis.axvline(end, color="0.4", linestyle=":", label="_" * order + "the warm start ends")
        tail = f" at alpha = {min(alphas):g}" if key == "cvar" and len(alphas) == 1 else ""
        finish(axis, f"{title}{tail} during training", "environment steps", "return, greedy play")
    return figure
