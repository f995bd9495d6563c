"""Pictures of costs, with their limits as lines."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torch_cvar.evaluation._comparison import estimate_of
from torch_cvar.evaluation._cost_tables import figure_name
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._layout import number
from torch_cvar.evaluation._plots import (
    TITLE_WIDTH,
    as_text,
    draw_distributions,
    error_bar,
    finish,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_limit(axis: Axes, limit: float | None, *, upright: bool) -> None:
    if limit is not None:
        line = axis.axvline if upright else axis.axhline
        line(limit, color="black", linewidth=1.5, label=f"the limit, {number(limit)}")


def draw_costs(axes: Sequence[Axes], results: Mapping[str, Sequence[Evaluation]]) -> None:
    """A plot for each cost. Any axes that are left over are hidden."""
    names = [*next(iter(results.values()))[0].costs]
    for axis, name in zip(axes, names, strict=False):
        _draw_cost(axis, name, results)
    for axis in axes[len(names) :]:
        axis.set_axis_off()


def _draw_cost(axis: Axes, name: str, results: Mapping[str, Sequence[Evaluation]]) -> None:
    """How often the cost reaches each level, with the figure that a limit bounds."""
    costs = {label: [each.costs[name] for each in seeds] for label, seeds in results.items()}
    first = next(iter(costs.values()))[0]
    draw_distributions(axis, {k: [x.as_return for x in v] for k, v in costs.items()}, sign=-1)
    draw_limit(axis, first.limit, upright=True)
    marks = "dashed: mean" if first.alpha == 1 else "dashed: CVaR, dotted: alpha"
    title = textwrap.fill(f"The cost {as_text(name)} ({marks})", TITLE_WIDTH)
    finish(axis, title, as_text(name), "episodes with this much or more")


def trade_off_figure(results: Sequence[Evaluation], chosen: Evaluation, figure: str) -> Figure:
    """The return's "mean" or "cvar" against each limited cost, for several cautions."""
    limited = {name: cost for name, cost in chosen.costs.items() if cost.limit is not None}
    picture, axes = new_figure(-(-len(limited) // 2), min(len(limited), 2))
    for axis, (name, cost) in zip(axes, limited.items(), strict=False):
        points = [(each.costs[name].cvar, getattr(each, figure)) for each in results]
        axis.plot(
            *np.transpose(points), "o-", color="C0", label="more or less caution, in validation"
        )
        for each in *results, chosen:
            x, y = estimate_of(each.costs[name], "cvar"), estimate_of(each, figure)
            style = (
                {"color": "C3", "marker": "s", "label": "the result"}
                if each is chosen
                else {"color": "C0"}
            )
            axis.errorbar(x.value, y.value, error_bar(*y), error_bar(*x), capsize=2, **style)  # type: ignore[arg-type]
        draw_limit(axis, cost.limit, upright=True)
        earned = (
            "mean return" if figure == "mean" else f"CVaR of the return at {100 * chosen.alpha:g}%"
        )
        finish(
            axis,
            "What other limits would earn, with 95% intervals",
            as_text(figure_name(name, cost.alpha)),
            earned,
        )
    for axis in axes[len(limited) :]:
        axis.set_axis_off()
    return picture
