"""Pictures of one policy's tail."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from torch_cvar.evaluation._causes import tail_shares
from torch_cvar.evaluation._comparison import estimate_of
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

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TYPICAL, _TAIL = "C0", "C3"


def tail_figure(result: Evaluation, play: str | None) -> Figure:
    """The histogram with its tail, and the CVaR at every alpha."""
    figure, (counts, curve) = new_figure(1, 2)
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


def running_figure(typical: np.ndarray, episodes: Mapping[str, np.ndarray]) -> Figure:
    """Some episodes' returns so far, over a band of others', given as (steps + 1, episodes)."""
    figure, (axis,) = new_figure(1, 1)
    longest = max(len(typical), *map(len, episodes.values()))
    levelled = np.pad(typical, [(0, longest - len(typical)), (0, 0)], "edge")
    low, median, high = np.quantile(levelled, [0.1, 0.5, 0.9], axis=1)
    steps = np.arange(longest)
    axis.fill_between(steps, low, high, color=_TYPICAL, alpha=0.2, lw=0, label="the middle 80%")
    axis.plot(steps, median, color=_TYPICAL, label="the median")
    colours = _TAIL, "C1", "C4", "C5", "C6"
    for (label, path), colour in zip(episodes.items(), colours, strict=False):
        axis.plot(
            path, color=colour, label=as_text(label), marker="o", markevery=[-1], markersize=4
        )
    axis.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    finish(axis, "Against typical episodes", "step", "return so far")
    return figure
