"""The suite's tables, its summary over tasks, and its picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.stats import trim_mean

from results import METHODS, Job, Result, Store
from tasks import TASKS, TRADE_OFFS, task_named
from torch_cvar.evaluation import new_figure
from torch_cvar.runs import write_figure

_RESAMPLES = 5000


def interquartile_mean(shares: Sequence[np.ndarray]) -> tuple[float, float, float]:
    """Over all runs, given each task's, with a 95% interval from resampling each task's seeds.

    It follows Agarwal et al., "Deep RL at the Edge of the Statistical Precipice" (2021).
    """
    random = np.random.default_rng(0)
    resampled = np.hstack([random.choice(each, (_RESAMPLES, len(each))) for each in shares])
    low, high = np.quantile(trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    return trim_mean(np.concatenate(shares), 0.25), low, high


class Report:
    def __init__(self, store: Store, names: Sequence[str], seeds: Sequence[int]) -> None:
        found = {
            (method, name): {s: r for s in seeds if (r := store.result(Job(name, method, s)))}
            for method in METHODS
            for name in names
        }
        self._results: dict[tuple[str, str], dict[int, Result]] = found
        self._references = {name: store.references(name) for name in names}
        scored = [
            n for n, known in self._references.items() if known and known.best_mean is not None
        ]
        self._groups = {
            "trade-off tasks": [name for name in scored if name in TRADE_OFFS],
            "generated tasks": [name for name in scored if name not in TRADE_OFFS],
            "all of those": scored,
        }
        self._plain = [name for name in names if name not in scored]

    def tables(self) -> str:
        named, generated, _ = self._groups.values()
        parts = [self._table(names) for names in (named, generated, self._plain) if names]
        return "\n\n".join([*parts, self._summary()])

    def draw(self, path: Path) -> None:
        names = [name for name in self._references if name in TASKS]
        figure, axes = new_figure(len(names) // 3 + 1, 3)
        lines = {}
        for name, axis in zip(names, axes, strict=False):
            task, heights = task_named(name), []
            for index, (method, label) in enumerate(METHODS.items()):
                if curves := [r.curve for r in self._results[method, name].values() if r.curve]:
                    median, colour = np.median(curves, 0), f"C{index}"
                    steps = (np.arange(len(median)) + 0.5) / len(median) * task.steps / 1e6
                    (lines[label],) = axis.plot(steps, median, color=colour)
                    spread = np.min(curves, 0), np.max(curves, 0)
                    axis.fill_between(steps, *spread, color=colour, alpha=0.2, lw=0)
                    heights += [*median[len(median) // 5 :], np.max(curves)]  # Not the first steps.
            if known := self._references[name]:
                lines["the optimum"] = axis.axhline(known.optimum, color="0.3", linestyle=":")
                heights.append(known.optimum)
            if heights and (size := np.ptp(heights)):
                axis.set_ylim(min(heights) - 0.2 * size, max(heights) + 0.05 * size)
            axis.set_title(f"{name}, alpha = {task.alpha:g}", loc="left")
            axis.set(xlabel="million steps", ylabel="CVaR in training")
        for axis in axes[len(names) :]:
            axis.set_axis_off()
        title = "median and range of seeds"
        axes[-1].legend(lines.values(), lines, loc="center", frameon=False, title=title)
        write_figure(path, figure)

    def _methods(self, names: Sequence[str]) -> list[str]:
        return [m for m in METHODS if any(self._results[m, name] for name in names)]

    def _table(self, names: Sequence[str]) -> str:
        methods, scored = self._methods(names), names[0] not in self._plain
        rows = [["task, alpha, steps", *["best-mean policy"] * scored, "optimum"]]
        rows[0] += [METHODS[method] for method in methods]
        for name in names:
            task, known = task_named(name), self._references[name] or (None, None)
            bounds = ["" if value is None else self._number(name, value) for value in known]
            row = [f"{name}, {task.alpha:g}, {task.steps // 1000:,}k", *bounds[not scored :]]
            rows.append(row + [self._cell(method, name, scored) for method in methods])
        return markdown(rows)

    def _number(self, name: str, value: float) -> str:
        return f"{value:.4g}" if name in TASKS else f"{value:.5g}"

    def _cell(self, method: str, name: str, scored: bool) -> str:
        """The median, each seed, and the median half-width of their 95% intervals."""
        if not (results := self._results[method, name].values()):
            return ""
        cvars, margin = [r.cvar for r in results], np.median([r.margin for r in results])
        median, known = np.median(cvars), self._references[name]
        if name not in TASKS:  # Its units are arbitrary.
            each = ", ".join(f"{known.share(cvar):z.0%}" for cvar in cvars)
            width = margin / (known.optimum - known.best_mean)
            return f"**{known.share(median):z.0%}** ({each}; ± {width:.0%})"
        share = f"**{known.share(median):z.0%}**: {median:.4g}" if scored else f"**{median:.4g}**"
        return f"{share} ({', '.join(f'{cvar:.4g}' for cvar in cvars)}; ± {margin:.2g})"

    def _summary(self) -> str:
        rows = [["share of the gain", "interquartile mean", "tasks at 90% or more", "worst seed"]]
        listed = []
        for title, names in self._groups.items():
            for method in self._methods(names):
                shares = {
                    name: {seed: self._references[name].share(r.cvar) for seed, r in runs.items()}
                    for name in names
                    if (runs := self._results[method, name])
                }
                if shares in listed:  # It has results in only one of the groups.
                    continue
                listed.append(shares)
                by_task = [np.array([*each.values()]) for each in shares.values()]
                good = sum(np.median(each) >= 0.9 for each in by_task)
                worst = min((v, name, seed) for name in shares for seed, v in shares[name].items())
                several = max(map(len, by_task)) > 1  # Resampling one seed gives no interval.
                form = "**{:.0%}** ({:.0%}, {:.0%})" if several else "**{:.0%}**, from one seed"
                rows.append(
                    [
                        f"{METHODS[method]}, {title}",
                        form.format(*interquartile_mean(by_task)),
                        f"{good} of {len(by_task)}",
                        "{:z.0%}, on {} with seed {}".format(*worst),
                    ]
                )
        return markdown(rows) if rows[1:] else ""


def markdown(rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])
