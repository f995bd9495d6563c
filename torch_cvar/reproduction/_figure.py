"""The paper's five panels, and the two Gaussian experiments."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_cvar.evaluation import Evaluation, draw_curves, draw_returns, finish, new_figure
from torch_cvar.reproduction._claims import Arm, weight_rows

_MAIN, _RARE = ("CVaRSGD", "policy gradient"), ("IS_GCVaR", "GCVaR")


def _curves(arms: dict[str, Arm], names: tuple[str, ...], key: str) -> dict[str, list[np.ndarray]]:
    return {
        name: [np.column_stack([seed["iterations"], seed[key]]) for seed in arms[name]]
        for name in names
    }


def _draw_weights(axis: Axes, arms: dict[str, Arm], *, unit: bool) -> None:
    features = list(arms[_MAIN[0]][0]["weights"])
    for index, name in enumerate(_MAIN):
        rows, places = (
            weight_rows(arms[name], unit=unit),
            np.arange(len(features)) + 0.4 * index - 0.2,
        )
        median = np.median(rows, 0)
        axis.barh(
            places, median, 0.4, xerr=[median - rows.min(0), rows.max(0) - median], label=name
        )
    axis.set_yticks(range(len(features)), features, fontsize=9)
    axis.invert_yaxis()
    finish(axis, "D. Final weights" + " at unit norm" * unit, "weight", "")


def _draw_bias(axis: Axes, rows: list[dict[str, float]]) -> None:
    size, bias, error, rmse = np.array([list(row.values()) for row in rows]).T
    axis.errorbar(size, abs(bias), 2 * error, marker="o", label="|bias|")
    axis.loglog(size, rmse, "o-", label="root mean squared error")
    axis.loglog(size, abs(bias[0]) * (size / size[0]) ** -0.5, "k:", label="slope -1/2")
    finish(axis, "F. The estimator on a Gaussian", "N", "error of the gradient")


def _draw_baseline(axis: Axes, rows: list[dict[str, float]]) -> None:
    theta, right, wrong, closed_form = np.array([list(row.values()) for row in rows]).T
    axis.plot(theta, right, "o", label="with the VaR baseline")
    axis.plot(theta, wrong, "o", label="without")
    axis.plot(theta, np.ones_like(theta), "k:", label="closed forms")
    axis.plot(theta, closed_form, "k:")
    finish(axis, "G. The baseline", "theta", "estimated gradient")


def draw(results: dict[str, Any], finals: dict[str, list[Evaluation]]) -> Figure:
    figure, axes = new_figure(3, 3)
    arms = results["arms"]
    draw_curves(axes[0], _curves(arms, _MAIN, "mean"), "A. Mean")
    draw_curves(axes[1], _curves(arms, _MAIN, "cvar"), "B. CVaR at alpha = 0.05")
    draw_returns(axes[2], axes[3], {name: finals[name] for name in _MAIN}, "C. Returns")
    _draw_weights(axes[4], arms, unit=False)
    _draw_weights(axes[5], arms, unit=True)
    draw_curves(axes[6], _curves(arms, _RARE, "cvar"), "E. CVaR at alpha = 0.01, N = 200")
    _draw_bias(axes[7], results["bias"])
    _draw_baseline(axes[8], results["baseline"])
    figure.suptitle(f"Tetris: the median and range of {len(arms[_MAIN[0]])} seeds, on fresh games")
    return figure
