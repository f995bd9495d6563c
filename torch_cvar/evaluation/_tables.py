"""Evaluations as tables for the terminal."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from rich.text import Text

from torch_cvar.environments import PARTS, scenario_text
from torch_cvar.evaluation._comparison import VERDICTS, estimate_of
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._headings import episodes_text
from torch_cvar.evaluation._intervals import has_a_tail
from torch_cvar.evaluation._layout import Cell, FittedTable, number, rounded
from torch_cvar.evaluation._seeds import Seeds, difference_over_seeds, over_seeds, seed_verdicts

FIGURES = {"mean": "mean", "var": "VaR", "cvar": "CVaR"}
NO_TAIL = "too few episodes"
ANSWERS = {"safer": "yes", "riskier": "no, riskier", "cannot tell": "cannot tell"}


def _table(rows: list[list[Cell]], results: Seeds, play: str | None) -> FittedTable:
    """Each row ends with its counts of cut and of all episodes, which are shown where needed."""
    uneven = len({result.episodes for result in results}) > 1
    episodes = episodes_text([result.as_dict() for result in results])
    title = f"{episodes}, alpha = {results[0].alpha:g}, 95% intervals"
    title = f"{play.capitalize()} play on {title}" if play else title[0].upper() + title[1:]
    if any(result.dependence and not result.schedule for result in results):
        title += "\nwhich allow for neighbouring episodes being alike"
    if any(result.log_weights is not None for result in results):
        title += "\nby importance sampling, weighted back to the true conditions"
    if cut := any(result.cut for result in results):
        title += "\ncut: episodes that --max-steps ended early"
    shown = [True] * (1 + len(FIGURES)) + [cut, uneven]
    headings = [*compress(["", *FIGURES.values(), "cut", "episodes"], shown)]
    return FittedTable(title, headings, [[*compress(row, shown)] for row in rows])


def _row(name: str, result: Evaluation) -> list[Cell]:
    return [name, *_cells([result]), f"{result.cut:,}", f"{result.episodes:,}"]


def _cells(seeds: Seeds) -> list[Cell]:
    """The seeds' average of each figure."""
    cells: list[Cell] = [over_seeds(seeds, figure) for figure in FIGURES]
    return cells if all(map(shows_a_tail, seeds)) else [cells[0], NO_TAIL, NO_TAIL]


def shows_a_tail(result: Evaluation) -> bool:
    return result.log_weights is not None or has_a_tail(result.alpha, result.episodes)


def evaluation_table(results: Mapping[str, Evaluation], play: str | None = None) -> FittedTable:
    return _table([_row(*each) for each in results.items()], [*results.values()], play)


def seeds_table(policies: Mapping[str, Mapping[str, Evaluation]], play: str | None) -> FittedTable:
    """A row for each policy. One with several seeds has their average, and rows for them too."""
    rows: list[list[Cell]] = []
    results = [result for each in policies.values() for result in each.values()]
    for name, labelled in policies.items():
        seeds = [*labelled.values()]
        if seeds[0].part and len({result.part for result in results} - {None}) > 1:
            name += f" ({seeds[0].part})"
        if len(seeds) == 1:
            rows.append(_row(name, seeds[0]))
            continue
        spreads = (spread_of([estimate_of(each, key) for each in seeds]) for key in FIGURES)
        rows.append([f"{name}, average", *_cells(seeds), "", ""])
        rows += [_row(f"  {label}", result) for label, result in labelled.items()]
        rows.append(["  std. dev.", *spreads, "", ""])
    return _table(rows, results, play)


def spread_of(estimates: Sequence[Any]) -> str:
    """The standard deviation of the seeds' figures, to two digits."""
    spread = np.std([each.value - estimates[0].value for each in estimates], ddof=1).item()
    return rounded(spread, (0, spread))


def worst_table(episodes: Sequence[Mapping[str, Any]], subject: str) -> FittedTable:
    title, repeated = (
        f"The worst episodes of {subject}",
        any(each["count"] > 1 for each in episodes),
    )
    rows = []
    for episode in episodes:
        row = {
            "id": episode["id"],
            "return": number(episode["return"]),
            "length": str(episode["length"]),
        }
        if "scenario" in episode:
            row = {"scenario": scenario_text(episode["scenario"])} | row
            row |= {"group": _group_text(episode)} if repeated else {}
        elif repeated:
            row["count"] = f"{episode['count']:,}"
        costs = map(number, episode.get("costs", {}).values())
        rows.append([*row.values(), *costs, *map(_short, episode.get("conditions", {}).values())])
    if "group" in row:
        title += "\ngroup: the tail's episodes that overlap with it, which are not listed again"
    return FittedTable(
        title,
        [*row, *episodes[0].get("costs", ()), *episodes[0].get("conditions", ())],
        rows,
        whole_names=True,
    )


def _group_text(episode: Mapping[str, Any]) -> str:
    ends = dict.fromkeys(scenario_text(episode[end]) for end in ("from", "to"))
    return f"{episode['count']:,} in {' to '.join(ends)}" * (episode["count"] > 1)


def parts_table(parts: Mapping[str, Mapping[str, Evaluation]]) -> FittedTable:
    """Some policies, each in the same parts of the scenarios."""
    rows: list[list[Cell]] = [
        [f"{name}, {part}", *_cells([result])]
        for part, results in parts.items()
        for name, result in results.items()
    ]
    results = [next(iter(each.values())) for each in parts.values()]
    episodes = "\nand on ".join(episodes_text([result.as_dict()]) for result in results)
    title = f"On {episodes}, alpha = {results[0].alpha:g}, 95% intervals"
    if any(result.cut for each in parts.values() for result in each.values()):
        title += "\nwith episodes that --max-steps ended early"
    return FittedTable(title, ["", *FIGURES.values()], rows)


def _short(value: Any) -> str:
    return f"[{', '.join(map(_short, value))}]" if isinstance(value, list) else number(value, 4)


def conditions_table(result: Evaluation, subject: str) -> FittedTable:
    headings, rows = ["", "", "all episodes", f"the worst {100 * result.alpha:g}%"], []
    for row in result.tail_conditions():
        share = row["figure"] == "share"
        cells = (f"{100 * row[k]:.3g}%" if share else number(row[k], 4) for k in ("all", "tail"))
        rows.append([row["condition"], row["figure"], *cells])
    return FittedTable(f"What makes up the tail of {subject}", headings, rows)


def difference_table(policies: Mapping[str, Seeds], play: str | None) -> FittedTable:
    """Each policy after the first, less the first."""
    (first, baseline), *others = policies.items()
    rows: list[list[Cell]] = []
    for name, seeds in others:
        mean, cvar = (difference_over_seeds(seeds, baseline, key) for key in ("mean", "cvar"))
        tails = all(map(shows_a_tail, [*seeds, *baseline]))
        rows.append([name, mean, cvar if tails else NO_TAIL, _verdict(seeds, baseline)])
    part = f"{baseline[0].part} " * (baseline[0].part in PARTS)
    shared = "shared episodes" if baseline[0].schedule is None else f"the same {part}scenarios"
    title = f"Difference from {first}{f' in {play} play' if play else ''}, on {shared}"
    return FittedTable(title, ["", "mean", "CVaR", safety_question(bool(baseline[0].costs))], rows)


def safety_question(has_costs: bool) -> str:
    return "return safer?" if has_costs else "safer?"


def _verdict(seeds: Seeds, baseline: Seeds) -> str:
    verdicts = [VERDICTS[sign] for sign in seed_verdicts(seeds, baseline)]
    if len(verdicts) == 1:
        return ANSWERS[verdicts[0]]
    counts = {word: verdicts.count(word) for word in ANSWERS}
    shown = {word: count for word, count in counts.items() if count}
    if len(shown) == 1:
        return f"{next(iter(shown))} in each of these {len(verdicts)} seeds"
    return f"of {len(verdicts)} seeds: " + ", ".join(f"{word} in {n}" for word, n in shown.items())


def scope_of_verdicts(seeds: Mapping[str, int]) -> Text:
    """What a comparison can claim, given each policy's number of training seeds."""
    if max(seeds.values()) == 1:
        return Text(
            f"\nThis verdict is about these {'two ' * (len(seeds) == 2)}policies only. Another "
            "training seed would give another policy: train with --seeds to see how much they vary."
        )
    (first, count), *others = seeds.items()
    note = "\nThe verdicts and intervals are about these seeds only. Another seed could do worse."
    if count > 1 and max(count for _, count in others) > 1:
        note += f" A seed counts as safer only if it is safer than every seed of {first}."
    return Text(note)
