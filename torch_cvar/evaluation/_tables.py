"""Evaluations as a table for the terminal."""

import math
from collections.abc import Mapping

from rich import box
from rich.table import Table
from rich.text import Text

from torch_cvar.evaluation._estimates import Evaluation, Interval


def with_interval(value: float, interval: Interval) -> str:
    """The value and its interval, to two digits of the interval's width."""
    if interval is None or interval[0] == interval[1]:
        return f"{value:.6g}"
    digits = max(0, 1 - math.floor(math.log10(interval[1] - interval[0])))
    return f"{value:.{digits}f} ({interval[0]:.{digits}f}, {interval[1]:.{digits}f})"


def evaluation_table(rows: Mapping[str, Evaluation]) -> Table:
    first = next(iter(rows.values()))
    caption = f"{first.episodes:,} fresh episodes, alpha = {first.alpha:g}, 95% intervals"
    table = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False, collapse_padding=True)
    table.add_column(overflow="fold")
    cut = any(row.cut for row in rows.values())
    if cut:
        table.caption = f"{caption}\ncut: episodes that --max-steps ended early"
    for heading in ("mean", "VaR", "CVaR", *["cut"] * cut):
        table.add_column(heading, justify="right", overflow="fold")
    for name, row in rows.items():
        figures = (
            (row.mean, row.mean_interval),
            (row.var, row.var_interval),
            (row.cvar, row.cvar_interval),
        )
        cells = [with_interval(*figure) for figure in figures] + [f"{row.cut:,}"] * cut
        table.add_row(Text(name), *cells)
    return table
