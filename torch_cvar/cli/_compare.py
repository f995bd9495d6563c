"""`torch-cvar compare`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from torch_cvar.cli._parsing import check_sampling, output_path, parse, with_progress
from torch_cvar.cli._policies import DEFAULT_ALPHA, DEFAULT_EPISODES, AnySubject, evaluator, load
from torch_cvar.runs import OptionError, flag


@dataclass(frozen=True)
class _Flags(AnySubject):
    """Say whether each policy is safer than the first, and draw their curves and returns.

    A policy that is no run plays in the first run's environment, or in --env.
    """

    run_dirs: Positional[Annotated[list[str], arg(metavar="POLICY [POLICY ...]")]]
    """Run folders, module:function, Stable-Baselines3 .zip files, exported files, or random."""
    episodes: int | None = None
    """Fresh episodes for each. None is as in the first run's closing evaluation, or else 10,000."""
    alpha: float | None = None
    """The mass of the worst tail. None is --for-alpha, or the first run's, or else 0.05."""
    seed: int = 0
    """Fixes the episodes, which all policies share."""
    greedy: bool = False
    """Take each step's likeliest action."""
    max_steps: int | None = None
    """Cut all episodes here. None is where the first run cuts them."""
    output: Path = Path("compare.png")
    """The figure's file."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "compare", arguments)
    check_sampling(flags)
    if not flags.run_dirs:
        raise OptionError("name at least one run folder or other policy")
    from rich.console import Console

    from torch_cvar.evaluation import IMAGE_TYPES, difference_table, evaluation_table
    from torch_cvar.runs import Run, write_figure

    output, paths = output_path(flags.output, *IMAGE_TYPES), list(map(Path, flags.run_dirs))
    short = len({path.name for path in paths} - {""}) == len(paths)
    loaded = load(flags.run_dirs, flags)
    policies = {Path(name).name if short else name: each for name, each in loaded.items()}
    runs = {name: each for name, each in policies.items() if isinstance(each, Run)}
    episodes, alpha, weighted = DEFAULT_EPISODES, DEFAULT_ALPHA, bool(flags.conditions)
    if configs := [stored.config for stored in runs.values()]:
        _warn_of_differences(flags, configs)
        shared = _shared_options(flags, configs)
        runs = {name: each.playing_with(shared_seeds=True, **shared) for name, each in runs.items()}
        episodes, alpha = next(iter(runs.values())).closing_episodes(), configs[0]["alpha"]
        weighted = all(flags.conditions or c["conditions"] for c in configs) and any(
            c["importance_sampling"] for c in configs
        )
    sizes = flags.episodes or episodes, flags.alpha or flags.for_alpha or alpha
    first_run, results = next(iter(runs.values()), None), {}
    with with_progress():
        for name, policy in (policies | runs).items():
            evaluate = evaluator(policy, flags, first_run)
            results[name] = evaluate(
                *sizes, greedy=flags.greedy, importance_sampling=weighted or None
            )
    write_figure(output, _figure(runs, results))
    Console().print(evaluation_table(results))
    if len(results) > 1:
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

    figure, axes = new_figure(1 + bool(runs), 2)
    for axis, key, title in zip(axes[:-2], ("mean", "cvar"), ("Mean", "CVaR"), strict=False):
        marked = set()
        for name, stored in runs.items():
            label = name if key == "mean" else f"{name} (alpha = {stored.config['alpha']:g})"
            tags = f"evaluation/{key}", f"interval/{key}_low", f"interval/{key}_high"
            points, lows, highs = map(stored.history.get, tags)
            draw_history(axis, points, lows, highs, label, list(results).index(name))
            marked.add(stored.config["warm_start"])
        for order, end in enumerate(sorted(marked - {0})):
            axis.axvline(end, color="0.4", linestyle=":", label="_" * order + "the warm start ends")
        finish(axis, f"{title} of sampled play, with 95% intervals", "iteration", "return")
    draw_returns(axes[-2], axes[-1], {name: [result] for name, result in results.items()})
    return figure
