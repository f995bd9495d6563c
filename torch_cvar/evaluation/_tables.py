"""Evaluations as a table for the terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from torch_cvar.evaluation._estimates import Evaluation, difference
from torch_cvar.evaluation._intervals import Interval


def with_interval(value: float, interval: Interval) -> str:
    """The value and its interval, to two digits of the interval's width."""
    if interval is None or interval[0] == interval[1]:
        return f"{value:.6g}"
    digits = max(0, 1 - math.floor(math.log10(interval[1] - interval[0])))
    return f"{value:.{digits}f} ({interval[0]:.{digits}f}, {interval[1]:.{digits}f})"


def new_table(caption: str, *headings: str) -> Table:
    table = Table(
        box=box.SIMPLE_HEAD,
        caption=Text(caption, "table.caption"),
        pad_edge=False,
        collapse_padding=True,
    )
    table.add_column(overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def evaluation_table(rows: Mapping[str, Evaluation]) -> Table:
    first = next(iter(rows.values()))
    caption = f"{first.episodes:,} fresh episodes, alpha = {first.alpha:g}, 95% intervals"
    if any(row.log_weights is not None for row in rows.values()):
        caption += "\nby importance sampling, weighted back to the true conditions"
    if cut := any(row.cut for row in rows.values()):
        caption += "\ncut: episodes that --max-steps ended early"
    table = new_table(caption, "mean", "VaR", "CVaR", *["cut"] * cut)
    for name, row in rows.items():
        figures = (
            (row.mean, row.mean_interval),
            (row.var, row.var_interval),
            (row.cvar, row.cvar_interval),
        )
        cells = [with_interval(*figure) for figure in figures] + [f"{row.cut:,}"] * cut
        table.add_row(Text(name), *cells)
    return table


def worst_table(episodes: Sequence[Mapping[str, Any]], caption: str) -> Table:
    table = new_table(caption, "return", "length", *episodes[0].get("conditions", ()))
    table.columns[0].header = "id"
    for episode in episodes:
        given = (Text(_short(value)) for value in episode.get("conditions", {}).values())
        table.add_row(episode["id"], f"{episode['return']:.6g}", str(episode["length"]), *given)
    return table


def _short(value: Any) -> str:
    return f"[{', '.join(map(_short, value))}]" if isinstance(value, list) else f"{value:.4g}"


def conditions_table(result: Evaluation, subject: str) -> Table:
    tail = f"the worst {100 * result.alpha:g}%"
    table = new_table(f"what makes up the tail of {subject}", "", "all episodes", tail)
    for row in result.tail_conditions():
        share = row["figure"] == "share"
        cells = (f"{100 * row[k]:.3g}%" if share else f"{row[k]:.4g}" for k in ("all", "tail"))
        table.add_row(Text(row["condition"]), row["figure"], *cells)
    return table


def difference_table(rows: Mapping[str, Evaluation]) -> Table:
    """Each row after the first, less the first."""
    (first, baseline), *others = rows.items()
    table = new_table(f"difference from {first}, on shared seeds", "mean", "CVaR", "safer?")
    for name, row in others:
        gain = difference(row, baseline)
        low, high = gain.cvar_interval or (0, 0)
        verdict = "yes" if low > 0 else "no, riskier" if high < 0 else "cannot tell"
        figures = (gain.mean, gain.mean_interval), (gain.cvar, gain.cvar_interval)
        table.add_row(Text(name), *(with_interval(*figure) for figure in figures), verdict)
    return table
