"""The suite's tables, its summary over tasks, and its picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.stats import trim_mean

from results import METHODS, Job, Result, Store
from tables import Row, figure
from tasks import TASKS, TRADE_OFFS, UNSOLVED, task_named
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

    def tables(self) -> dict[str, list[Row]]:
        """By the names that docs/benchmarks.md gives them."""
        named, generated, _ = self._groups.values()
        groups = {"trade-offs": named, "generated": generated}
        groups["plain"] = [name for name in self._plain if name not in UNSOLVED]
        groups["unsolved"] = [name for name in self._plain if name in UNSOLVED]
        tables = {title: list(map(self._row, names)) for title, names in groups.items()}
        return {
            title: rows for title, rows in (tables | {"summary": self._summary()}).items() if rows
        }

    def draw(self, path: Path) -> None:
        names = [name for name in self._references if name in TASKS]
        picture, axes = new_figure(len(names) // 3 + 1, 3)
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
        write_figure(path, picture)

    def _methods(self, names: Sequence[str]) -> list[str]:
        return [m for m in METHODS if any(self._results[m, name] for name in names)]

    def _row(self, name: str) -> Row:
        """Shares of the gain where those are known, and otherwise CVaRs."""
        task, known, scored = task_named(name), self._references[name], name not in self._plain
        row: Row = {"task, alpha, steps": f"{name}, {task.alpha:g}, {task.steps // 1000:,}k"}
        # The named tasks' runs from a rule have a table of their own, in `from_rules.py`.
        methods = [m for m in self._methods([name]) if m != "rule" or name not in TASKS]
        results = {METHODS[m]: [*self._results[m, name].values()] for m in methods or ["rule"]}
        cvars = {label: np.array([run.cvar for run in runs]) for label, runs in results.items()}
        if scored and name in TASKS:  # A generated task's units are arbitrary.
            row["best-mean policy"] = figure(known.best_mean)
        if name in TASKS and name not in UNSOLVED:
            row["optimum"] = figure(known.optimum) if known else ""
        for label, values in cvars.items():
            row[label] = figure(known.share(values), ".0%") if scored else figure(values)
        margin = np.median([run.margin for run in next(iter(results.values()))])
        gain = known.optimum - known.best_mean if scored else 1
        return row | {"margin": figure(margin / gain, ".0%" if scored else ".2g")}

    def _summary(self) -> list[Row]:
        rows, listed = [], []
        for title, names in self._groups.items():
            for method in self._methods(names):
                shares = {
                    name: {seed: self._references[name].share(r.cvar) for seed, r in runs.items()}
                    for name in names
                    if (runs := self._results[method, name])
                }
                if method == "rule" and title != "generated tasks":
                    continue
                if shares in listed:  # It has results in only one of the groups.
                    continue
                listed.append(shares)
                by_task = [np.array([*each.values()]) for each in shares.values()]
                good = sum(np.median(each) >= 0.9 for each in by_task)
                worst = min((v, name, seed) for name in shares for seed, v in shares[name].items())
                several = min(map(len, by_task)) > 1  # Resampling one seed gives no interval.
                middle, *interval = interquartile_mean(by_task)
                rows.append(
                    {
                        "share of the gain": f"{METHODS[method]}, {title}",
                        "interquartile mean": figure(middle, ".1%", interval if several else None),
                        "tasks at 90% or more": f"{good} of {len(by_task)}",
                        "worst run": "{:z.0%}, on {} with seed {}".format(*worst),
                    }
                )
        return rows
