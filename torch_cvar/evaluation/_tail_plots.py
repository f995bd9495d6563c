"""Pictures of one policy's tail."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from torch_cvar._costs import Cost
from torch_cvar.evaluation._causes import tail_shares
from torch_cvar.evaluation._comparison import estimate_of
from torch_cvar.evaluation._cost_plots import draw_costs, draw_limit
from torch_cvar.evaluation._estimates import Evaluation, cvar_by_alpha
from torch_cvar.evaluation._layout import rounded
from torch_cvar.evaluation._plots import (
    as_text,
    bin_edges,
    count_label,
    finish,
    new_figure,
    returns_title,
)
from torch_cvar.evaluation._replays import Replay

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TYPICAL, _TAIL = "C0", "C3"


def tail_figure(result: Evaluation, play: str | None) -> Figure:
    """The histogram with its tail, the CVaR at every alpha, and the tail of any costs."""
    figure, (counts, curve, *others) = new_figure(1 + -(-len(result.costs) // 2), 2)
    draw_costs(others, {"episodes": [result]})
    returns = result.returns.numpy()
    edges = bin_edges(returns, returns.max())
    weights = result.weights()
    tail = result.alpha * len(returns) * tail_shares(returns, weights, result.var, result.alpha)
    bars = partial(counts.hist, returns, edges.tolist())
    bars(weights=weights, color=_TYPICAL, alpha=0.6, label="all episodes")
    bars(weights=tail, color=_TAIL, label=f"the worst {100 * result.alpha:g}%")
    cvar, mean = (rounded(*estimate_of(result, key)) for key in ("cvar", "mean"))
    counts.axvline(result.cvar, color="black", linestyle="--", label=f"CVaR {cvar}")
    counts.axvline(result.mean, color="0.2", linestyle=":", label=f"mean {mean}")
    counts.set_yscale("log")  # Or a rare disaster would be too short to see.
    counts.set_ylim(bottom=max(weights[returns <= result.var].min(), 1e-4 * tail.sum()) / 2)
    title = returns_title([result], f"{play} play".capitalize() if play else "Returns")
    finish(counts, title, "return", count_label([result]))
    alphas, cvars, lows, highs = cvar_by_alpha(result).T
    curve.plot(alphas, cvars, color=_TYPICAL, label="CVaR")
    curve.fill_between(alphas, lows, highs, color=_TYPICAL, alpha=0.25, lw=0, label="95% interval")
    curve.plot(result.alpha, result.cvar, "o", color=_TAIL, label=f"alpha = {result.alpha:g}")
    curve.set_xscale("log")
    finish(curve, "The CVaR at every alpha", "alpha", "return")
    return figure


def running_figure(
    typical: np.ndarray, played: Mapping[str, Replay], costs: Sequence[Cost]
) -> Figure:
    """Some episodes' returns so far, over a band of others', given as (steps + 1, episodes).

    Each cost gets a plot of its own, which also has any episode named "typical".
    """
    figure, (axis, *others) = new_figure(1, 1 + len(costs))
    episodes = {name: each.returns_so_far for name, each in played.items() if name != "typical"}
    longest = max(len(typical), *map(len, episodes.values()))
    levelled = np.pad(typical, [(0, longest - len(typical)), (0, 0)], "edge")
    low, median, high = np.quantile(levelled, [0.1, 0.5, 0.9], axis=1)
    steps = np.arange(longest)
    axis.fill_between(steps, low, high, color=_TYPICAL, alpha=0.2, lw=0, label="the middle 80%")
    axis.plot(steps, median, color=_TYPICAL, label="the median")
    _draw_paths(axis, episodes)
    finish(axis, "Against typical episodes", "step", "return so far")
    for other, (name, limit, alpha) in zip(others, costs, strict=True):
        _draw_paths(other, {label: each.costs_so_far[name] for label, each in played.items()})
        draw_limit(other, limit, upright=False)
        bounded = f"\nThe limit is on the {'mean' if alpha == 1 else 'CVaR'} of all episodes"
        finish(
            other,
            f"The cost {as_text(name)}" + bounded * (limit is not None),
            "step",
            "cost so far",
        )
    return figure


def _draw_paths(axis: Axes, paths: Mapping[str, np.ndarray]) -> None:
    colours = iter([_TAIL, "C1", "C4", "C5", "C6"])
    for label, path in paths.items():
        colour = _TYPICAL if label == "typical" else next(colours)
        axis.plot(
            path, color=colour, label=as_text(label), marker="o", markevery=[-1], markersize=4
        )
    axis.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
