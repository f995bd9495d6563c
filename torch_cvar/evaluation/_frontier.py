"""One policy played for several tails: the mean against the CVaR, as data, a table and a picture.

Each function takes evaluations by the alpha that was played for. All are at the thinnest tail.
"""

from collections.abc import Mapping
from typing import Any

from torch_cvar.evaluation._comparison import estimate_of
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._headings import episodes_text
from torch_cvar.evaluation._layout import Cell, FittedTable
from torch_cvar.evaluation._plots import draw_frontier, new_figure
from torch_cvar.risk import unwarned


def _at(result: Evaluation, alpha: float) -> Evaluation:
    with unwarned():  # The thinnest tail's evaluation has given any warning.
        return result.at(alpha)


def frontier_points(results: Mapping[float, Evaluation]) -> list[dict[str, Any]]:
    """For JSON. `own_tail` has the figures at the alpha that was played for."""
    return [
        {"for_alpha": alpha} | result.as_dict() | {"own_tail": _at(result, alpha).as_dict()}
        for alpha, result in results.items()
    ]


def frontier_table(results: Mapping[float, Evaluation]) -> FittedTable:
    first = next(iter(results.values()))
    title = f"The result played for each tail, on {episodes_text([first.as_dict()])}, 95% intervals"
    headings = ["for alpha", "mean", f"CVaR at {first.alpha:g}", "CVaR at that alpha"]
    rows: list[list[Cell]] = []
    for alpha, result in results.items():
        tails = (estimate_of(each, "cvar") for each in (result, _at(result, alpha)))
        rows.append([f"{alpha:g}", estimate_of(result, "mean"), *tails])
    return FittedTable(title, headings, rows)


def frontier_figure(results: Mapping[float, Evaluation]) -> Any:
    figure, (axis,) = new_figure(1, 1)
    draw_frontier(axis, {f"for alpha {alpha:g}": result for alpha, result in results.items()})
    return figure
