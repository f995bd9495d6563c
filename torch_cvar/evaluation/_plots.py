"""Learning curves, return histograms and mean-CVaR frontiers. Several seeds make a band."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._intervals import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IMAGE_TYPES = ".png", ".svg", ".pdf"
_MOST_BINS = 60


def new_figure(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Made without pyplot, so it needs no display and leaves the caller's figures alone."""
    from matplotlib.figure import Figure  # Slow to load, and most callers draw nothing.

    figure = Figure(
        figsize=(max(6, 4.6 * columns), max(4.5, 4.1 * rows)), dpi=110, layout="constrained"
    )
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes


def finish(axis: Axes, title: str, xlabel: str, ylabel: str) -> None:
    from matplotlib.transforms import ScaledTranslation

    axis.set_title(title, loc="left", fontsize=11)
    axis.set(xlabel=xlabel, ylabel=ylabel)
    handles, labels = axis.get_legend_handles_labels()
    if handles:  # Under the plot, where it can cover no line.
        below = ScaledTranslation(0, -0.45, axis.figure.dpi_scale_trans)
        columns = 1 + (max(map(len, labels)) < 24)
        place = {"bbox_to_anchor": (0.5, 0), "bbox_transform": axis.transAxes + below}
        axis.legend(frameon=False, fontsize=9, loc="upper center", ncols=columns, **place)


def as_text(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore, and reads dollars as mathematics."""
    return "\N{ZERO WIDTH SPACE}" * label.startswith("_") + label.replace("$", r"\$")


def _band(axis: Axes, x: Any, rows: Any, label: str, index: int, step: Any = None) -> None:
    """The median over seeds, and their range."""
    style: dict[str, Any] = {"drawstyle": "steps-mid"} if step else {"marker": "." * (len(x) < 10)}
    axis.plot(x, np.median(rows, 0), label=as_text(label), color=f"C{index}", **style)
    low, high = np.min(rows, 0), np.max(rows, 0)
    axis.fill_between(x, low, high, color=f"C{index}", alpha=0.2, linewidth=0, step=step)


def draw_curves(axis: Axes, curves: Mapping[str, Sequence[np.ndarray]], title: str) -> None:
    """Each label has an array of (iteration, value) rows for each of its seeds."""
    for index, (label, seeds) in enumerate(curves.items()):
        if len(seeds):
            _band(axis, seeds[0][:, 0], [points[:, 1] for points in seeds], label, index)
    finish(axis, title, "iteration", "return")


def draw_history(axis: Axes, points: Any, lows: Any, highs: Any, label: str, index: int) -> None:
    """One run's (iteration, value) rows, in the band of their intervals. Any may be None."""
    if points is not None:
        _band(axis, points[:, 0].numpy(), [points[:, 1].numpy()], label, index)
    if lows is not None:
        axis.fill_between(lows[:, 0], lows[:, 1], highs[:, 1], color=f"C{index}", alpha=0.2, lw=0)


def bin_edges(returns: np.ndarray, high: float) -> np.ndarray:
    low, bins = returns.min(), int(np.clip(2 * (returns <= high).sum() ** 0.5, 10, _MOST_BINS))
    if (returns == returns.round()).all():  # Whole bins, or whole-number returns would make a comb.
        width = max(1, np.ceil((high - low + 1) / bins))
        return np.arange(low - 0.5, high + width, width)
    return np.linspace(
        low, high if high - low > 1e-9 * abs(high) else low + max(1, abs(low) / 100), bins + 1
    )


def count_label(results: Sequence[Evaluation]) -> str:
    weighted = any(result.log_weights is not None for result in results)
    return "episodes, weighted back" if weighted else "episodes"


def draw_returns(
    whole: Axes, tail: Axes, results: Mapping[str, Sequence[Evaluation]], prefix: str = ""
) -> None:
    """Histograms of all returns, and of the left tail on a log scale, with each CVaR marked."""
    everything = [result for seeds in results.values() for result in seeds]
    returns = np.concatenate([result.returns.numpy() for result in everything])
    for axis, high in (whole, returns.max()), (tail, max(result.var for result in everything)):
        edges = bin_edges(returns, high)
        for index, (label, seeds) in enumerate(results.items()):
            counts = [
                np.histogram(each.returns, edges, weights=each.weights())[0] for each in seeds
            ]
            _band(axis, (edges[1:] + edges[:-1]) / 2, counts, label, index, "mid")
    for index, seeds in enumerate(results.values()):
        tail.axvline(float(np.median([s.cvar for s in seeds])), color=f"C{index}", linestyle="--")
    tail.set_yscale(
        "symlog",
        linthresh=min(1, *(each.alpha * each.episodes / 10 for each in everything)),
        linscale=0.3,
    )
    tail.set_ylim(bottom=0)
    finish(
        whole,
        f"{prefix}Returns of {everything[0].episodes:,} fresh episodes",
        "return",
        count_label(everything),
    )
    finish(tail, f"{prefix}The left tail (dashed: CVaR)", "return", count_label(everything))


def _error_bar(value: float, interval: Interval) -> list[list[float]] | None:
    return interval and [[value - interval[0]], [interval[1] - value]]


def draw_frontier(axis: Axes, results: Mapping[str, Evaluation]) -> None:
    for label, result in results.items():
        across = _error_bar(result.cvar, result.cvar_interval)
        up = _error_bar(result.mean, result.mean_interval)
        axis.errorbar(result.cvar, result.mean, up, across, "o", capsize=2, label=as_text(label))
    alpha = next(iter(results.values())).alpha
    finish(axis, "Mean against CVaR, with 95% intervals", f"CVaR at alpha = {alpha:g}", "mean")
