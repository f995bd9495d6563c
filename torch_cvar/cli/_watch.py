"""`torch-cvar watch`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Positional

from torch_cvar._errors import EnvError, OptionError
from torch_cvar.cli._parsing import Sample, output_path, parse
from torch_cvar.cli._policies import open_run

_RANKS = "2nd", "3rd", "4th", "5th"  # Of the episodes that are drawn beside the worst.
_TYPICAL_DRAWN = 100


@dataclass(frozen=True, kw_only=True)
class _Flags(Sample):
    """Write a GIF of the worst episode beside the median one.

    An environment that does not render gets a picture of the returns so far. With --cost or a
    limit, the worst episode is the one with the most of the first such cost.
    """

    run_dir: Positional[Path]
    """The run's folder."""
    alpha: float | None = None
    """Show an episode from the middle of this tail, in place of the worst."""
    replay: str | None = None
    """Show this episode alone, by its id or its scenario. `evaluate --worst` lists them."""
    trace: Path | None = None
    """Write the episode's steps to this CSV file."""
    max_frames: int = 1000
    """Longer episodes skip frames."""
    output: Path | None = None
    """None is watch.gif or watch.png in the run's folder. A .png always gets the picture."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "watch", arguments)
    flags.check()
    if flags.max_frames < 2:
        raise OptionError(f"--max-frames must be at least 2, got {flags.max_frames}")
    from torch_cvar.environments import scenario_text
    from torch_cvar.evaluation import (
        IMAGE_TYPES,
        is_id,
        number,
        replay,
        scenarios_text,
        schedule_of,
        warn_unless_repeated,
    )
    from torch_cvar.runs import episode_id, write_atomically

    stored, options = open_run(flags.run_dir).playing_with(**flags.costs()), flags.subject()
    output = output_path(flags.output or flags.run_dir / "watch.gif", ".gif", *IMAGE_TYPES)
    trace = flags.trace and output_path(flags.trace, ".csv", name="trace")
    playing = {"seed": flags.seed, "greedy": flags.plays_greedily}
    ids = {"replayed": flags.replay} if flags.replay else _chosen(stored, flags, options | playing)
    if flags.replay and not is_id(flags.replay):
        ids["replayed"], options["scenarios"] = stored.episode_in(flags.replay, **options | playing)
    parsed = {title: episode_id(text) for title, text in ids.items()}
    title = next(iter(parsed))
    options |= {"best": parsed[title].batch.best, "last": not parsed[title].batch.best}
    with stored.sampler(**options) as sampler:
        played = {name: (episode, replay(sampler, episode)) for name, episode in parsed.items()}
        shown = played[title][1]
        if not (flags.replay or shown.repeated):  # It was played here a moment ago.
            raise EnvError(
                "the environment did not repeat the episode from its seed, so it cannot be shown. "
                "Draw everything that varies from self.np_random, after super().reset(seed=seed)"
            )
        warn_unless_repeated(shown)
        if trace:
            write_atomically(trace, lambda file: file.write(shown.as_csv().encode()))
        if schedule := schedule_of(sampler, parsed[title].batch):
            scenario = scenario_text(schedule.value(parsed[title].position))
            print(f"Scenario {scenario}, from {scenarios_text(schedule.as_dict())}")
        output = _draw(sampler, played, output, flags)
    totals = {name: number(each.returns_so_far[-1]) for name, (_, each) in played.items()}
    print(f"Episode {ids[title]}: {len(shown.steps)} steps", *[f"in {trace}"] * bool(trace))
    for name, sums in shown.costs_so_far.items():
        print(f"Its cost {name} is {number(sums[-1])}")
    if flags.replay:
        print(f"Wrote {output}: a return of {totals[title]}")
    else:
        print(
            f"Wrote {output}: a typical return of {totals['typical']}, and {totals[title]} "
            "from the tail"
        )


def _chosen(stored: Any, flags: Any, options: dict[str, Any]) -> dict[str, str]:
    """Episodes' ids by title, with the one to see first."""
    from torch_cvar.environments import scenario_text
    from torch_cvar.evaluation import ProgressBar

    # A proposal is fitted to a tail. Plain episodes need none, and a thin one would warn.
    weighted = stored.config["importance_sampling"] and stored.config["conditions"]
    with ProgressBar():
        result = stored.evaluate(flags.episodes, flags.alpha if weighted else 1, **options)
    given = flags.costs()
    by = next(
        iter([*given["costs"], *(given["limits"] or ()), *(stored.config["limits"] or ())]), None
    )
    order = (-result.costs[by].values if by else result.returns).argsort(stable=True).tolist()

    def at(share: float, order: list[int]) -> int:
        mass = result.weights()[order].cumsum()
        return order[min(mass.searchsorted(share * mass[-1], "right"), len(order) - 1)]

    if flags.alpha:
        chosen = {"from the tail": at(flags.alpha / 2, order)}
    else:
        chosen = {f"{f'most {by}' if by else 'worst'} of {len(order):,}": order[0]}
        others = (group[0] for group in result.worst_groups(1 + len(_RANKS), by)[1:])
        kind = "worst group" if result.schedule else "worst"
        chosen |= {f"{rank} {kind}": index for rank, index in zip(_RANKS, others, strict=False)}
    if result.schedule:
        chosen = {f"{k}: {scenario_text(result.schedule.value(v))}": v for k, v in chosen.items()}
    chosen["typical"] = at(0.5, result.returns.argsort(stable=True).tolist())
    return {title: result.episode(index)["id"] for title, index in chosen.items()}


def _draw(sampler: Any, played: dict[str, Any], output: Path, flags: Any) -> Path:
    from torch_cvar._errors import CannotRender
    from torch_cvar.evaluation import Film, running_figure, running_returns
    from torch_cvar.runs import write_atomically, write_figure

    title = next(iter(played))
    if output.suffix.lower() == ".gif":
        filmed = {name: played[name] for name in ("typical", title) if name in played}
        try:
            write_atomically(output, Film(sampler, filmed, flags.max_frames).write)
            return output
        except CannotRender as error:
            print(f"Drawing the returns so far, as the environment cannot make a GIF: {error}")
            output = flags.output or output.with_suffix(".png")
    typical = running_returns(sampler, played[title][0].batch, _TYPICAL_DRAWN)
    replays = {name: each for name, (_, each) in played.items()}
    write_figure(output, running_figure(typical, replays, sampler.envs.costs.costs))
    return output
