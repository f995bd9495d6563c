"""Learning curves, distributions of returns and mean-CVaR frontiers."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._headings import episodes_text
from torch_cvar.evaluation._intervals import Interval
from torch_cvar.evaluation._layout import short_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IMAGE_TYPES = ".png", ".svg", ".pdf"
_MOST_BINS, _MOST_POINTS = 60, 3000
TITLE_WIDTH = 48  # Characters.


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


def draw_history(axis: Axes, seeds: Sequence[np.ndarray], label: str, index: int) -> None:
    """Each seed's rows of (steps, value, low, high). A single seed is drawn in its interval."""
    style: dict[str, Any] = {"color": f"C{index}", "linewidth": 1.5 if len(seeds) == 1 else 1}
    for order, (steps, values, lows, highs) in enumerate(rows.T for rows in seeds):
        axis.plot(steps, values, ".-", label="_" * order + as_text(label), **style)
        if len(seeds) == 1:
            axis.fill_between(steps, lows, highs, color=f"C{index}", alpha=0.2, lw=0)
    axis.xaxis.set_major_formatter(lambda steps, _: short_count(steps))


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


def returns_title(results: Sequence[Evaluation], title: str) -> str:
    episodes = episodes_text([result.as_dict() for result in results], dated=False)
    return textwrap.fill(f"{title}, {episodes}", TITLE_WIDTH)


def draw_returns(
    whole: Axes, tail: Axes, results: Mapping[str, Sequence[Evaluation]], title: str = "Returns"
) -> None:
    """A histogram of the returns, and their cumulative distribution with each CVaR marked."""
    everything = [result for seeds in results.values() for result in seeds]
    returns = np.concatenate([each.returns.numpy() for each in everything])
    edges = bin_edges(returns, returns.max())
    for index, (label, seeds) in enumerate(results.items()):
        counts = [np.histogram(each.returns, edges, weights=each.weights())[0] for each in seeds]
        _band(whole, (edges[1:] + edges[:-1]) / 2, counts, label, index, "mid")
    draw_distributions(tail, results)
    whole.locator_params(axis="x", nbins=5)  # Long tick labels would overlap.
    finish(whole, returns_title(everything, title), "return", count_label(everything))
    finish(
        tail,
        "The left tail (dashed: CVaR, dotted: alpha)",
        "return",
        "episodes with this return or less",
    )


def draw_distributions(
    axis: Axes, results: Mapping[str, Sequence[Evaluation]], sign: int = 1
) -> None:
    """Cumulative ones, on a logarithmic scale. `sign` multiplies the returns."""
    for index, (label, seeds) in enumerate(results.items()):
        _draw_distribution(axis, seeds, label, f"C{index}", sign)
    if (first := next(iter(results.values()))[0]).alpha < 1:
        axis.axhline(first.alpha, color="0.3", linestyle=":")
    axis.set_yscale("log")
    least = first.alpha / 100 if first.log_weights is not None else 1 / first.episodes
    axis.set_ylim(min(max(least, min(first.alpha, 0.1) / 100), first.alpha / 2), 1.2)
    axis.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axis.yaxis.set_minor_formatter(lambda *_: "")
    axis.locator_params(axis="x", nbins=5)


def _draw_distribution(
    axis: Axes, seeds: Sequence[Evaluation], label: str, colour: str, sign: int
) -> None:
    for order, result in enumerate(seeds):
        returns, places = result.returns.sort()
        shares = np.minimum(result.weights()[places].cumsum() / result.episodes, 1)
        # A point for each episode would make a vector file huge.
        kept = np.unique(np.geomspace(1, len(shares), _MOST_POINTS).round().astype(int) - 1)
        corners = sign * np.r_[returns[0], returns.numpy()[kept]], np.r_[1e-300, shares[kept]]
        axis.step(*corners, where="post", color=colour, label="_" * order + as_text(label))
    axis.axvline(
        sign * float(np.mean([result.cvar for result in seeds])), color=colour, linestyle="--"
    )


def error_bar(value: float, interval: Interval) -> list[list[float]] | None:
    return interval and [[max(value - interval[0], 0)], [max(interval[1] - value, 0)]]


def draw_frontier(axis: Axes, results: Mapping[str, Evaluation]) -> None:
    """Of greedy play."""
    for label, result in results.items():
        across = error_bar(result.cvar, result.cvar_interval)
        up = error_bar(result.mean, result.mean_interval)
        axis.errorbar(result.cvar, result.mean, up, across, "o", capsize=2, label=as_text(label))
    alpha = next(iter(results.values())).alpha
    finish(axis, "Greedy play, with 95% intervals", f"CVaR at alpha = {alpha:g}", "mean")
