"""One policy played for several tails: the mean against the CVaR, as data, a table and a picture.

Each function takes evaluations by the alpha that was played for. All are at the thinnest tail.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from rich.table import Table

from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._plots import draw_frontier, new_figure
from torch_cvar.evaluation._tables import new_table, with_interval
from torch_cvar.risk import CVaRWarning


def _at(result: Evaluation, alpha: float) -> Evaluation:
    with warnings.catch_warnings():  # The thinnest tail's evaluation has given any warning.
        warnings.simplefilter("ignore", CVaRWarning)
        return Evaluation.of(result.returns, alpha, log_weights=result.log_weights)


def frontier_points(results: Mapping[float, Evaluation]) -> list[dict[str, Any]]:
    """For JSON. `own_tail` has the figures at the alpha that was played for."""
    return [
        {"for_alpha": alpha} | result.as_dict() | {"own_tail": _at(result, alpha).as_dict()}
        for alpha, result in results.items()
    ]


def frontier_table(results: Mapping[float, Evaluation]) -> Table:
    first = next(iter(results.values()))
    caption = f"greedy play on {first.episodes:,} fresh episodes, 95% intervals"
    table = new_table(caption, "mean", f"CVaR at {first.alpha:g}", "CVaR at that alpha")
    table.columns[0].header = "for alpha"
    for alpha, result in results.items():
        tails = (with_interval(x.cvar, x.cvar_interval) for x in (result, _at(result, alpha)))
        table.add_row(f"{alpha:g}", with_interval(result.mean, result.mean_interval), *tails)
    return table


def frontier_figure(results: Mapping[float, Evaluation]) -> Any:
    figure, (axis,) = new_figure(1, 1)
    draw_frontier(axis, {f"for alpha {alpha:g}": result for alpha, result in results.items()})
    return figure
