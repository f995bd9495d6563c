"""The closing tables of several seeds, from the figures that their runs' summaries keep."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch_cvar.evaluation._cost_tables import figure_name
from torch_cvar.evaluation._headings import episodes_text
from torch_cvar.evaluation._intervals import has_a_tail
from torch_cvar.evaluation._layout import Cell, Estimate, FittedTable, number
from torch_cvar.evaluation._tables import ANSWERS, FIGURES, NO_TAIL, safety_question, spread_of

_Stored = Mapping[str, Any]  # A summary or a part of one, as summary.json holds it.


def closing_tables(summaries: Mapping[str, _Stored], baseline: str) -> Iterator[FittedTable]:
    """Each seed played episodes of its own, and so did any baseline, which has this name."""
    rows = {}
    for name, summary in summaries.items():
        rows[name] = summary["result"]
        if "baseline" in summary:
            rows[f"{name}, {baseline}"] = summary["baseline"]
    yield _results_table(rows, [*summaries])
    if compared := {name: x["comparison"] for name, x in summaries.items() if "comparison" in x}:
        yield _difference_table(compared, baseline)
    yield from _cost_tables(rows)


def _shows_a_tail(figures: _Stored, episodes: int) -> bool:
    """Weighted episodes can give an interval where as many plain ones would miss the tail."""
    return has_a_tail(figures["alpha"], episodes) or figures["cvar_interval"] is not None


def _cell(figures: _Stored, key: str, episodes: int) -> Cell:
    shown = key == "mean" or _shows_a_tail(figures, episodes)
    return Estimate(figures[key], figures[f"{key}_interval"]) if shown else NO_TAIL


def _results_table(evaluations: Mapping[str, _Stored], results: Sequence[str]) -> FittedTable:
    """With the spread of those that `results` names."""
    cells = {
        name: [_cell(each, key, each["episodes"]) for key in FIGURES]
        for name, each in evaluations.items()
    }
    rows: list[list[Cell]] = [[name, *row] for name, row in cells.items()]
    if len(results) > 1:
        columns = zip(*(cells[name] for name in results), strict=True)
        label = "std. dev." if len(results) == len(cells) else "results' std. dev."
        rows.append([label, *("" if NO_TAIL in each else spread_of(each) for each in columns)])
    alpha = next(iter(evaluations.values()))["alpha"]
    episodes = episodes_text([*evaluations.values()])
    title = f"Each seed's result on {episodes}, alpha = {alpha:g}, 95% intervals"
    return FittedTable(title, ["", *FIGURES.values()], rows)


def _difference_table(comparisons: Mapping[str, _Stored], baseline: str) -> FittedTable:
    rows: list[list[Cell]] = []
    for name, each in comparisons.items():
        mean, cvar = (
            Estimate(each[f"{key}_difference"], each[f"{key}_interval"]) for key in ("mean", "cvar")
        )
        tails = all(_shows_a_tail(x, x["episodes"]) for x in (each["baseline"], each["candidate"]))
        rows.append([name, mean, cvar if tails else NO_TAIL, ANSWERS[each["verdict"]]])
    question = safety_question(any("costs" in each for each in comparisons.values()))
    title = f"Difference from {baseline}, on the episodes that both played"
    return FittedTable(title, ["", "mean", "CVaR", question], rows)


def _cost_tables(evaluations: Mapping[str, _Stored]) -> Iterator[FittedTable]:
    for name, first in next(iter(evaluations.values())).get("costs", {}).items():
        limited, rows = first["limit"] is not None, list[list[Cell]]()
        for label, each in evaluations.items():
            cost = each["costs"][name]
            rows.append(
                [label, _cell(cost, "cvar", each["episodes"]), *[cost["verdict"]] * limited]
            )
        headings = ["", figure_name(name, first["alpha"])]
        headings += [f"limit of {number(first['limit'])}"] if limited else []
        yield FittedTable(f"The cost {name} (lower is better), 95% intervals", headings, rows)
