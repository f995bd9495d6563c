"""The learning suite: capped-ppo beside its own mean mode, stock PPO and the exact optimum.

It needs the `benchmarks` extra. Results are kept in `--run-dir`, so the command resumes.
"""

import multiprocessing
import statistics
from pathlib import Path

import numpy as np
import tyro

from optima import optimum
from results import METHODS, ensure, smoothed, stored
from tasks import TASKS
from torch_cvar import Evaluation
from torch_cvar.evaluation import new_figure
from torch_cvar.runs import write_figure

_WITH_SB3 = "lake", "cliff", "cartpole", "inventory", "betting"


def _wanted(name: str, method: str) -> bool:
    if method == "stock":
        return not TASKS[name].ours
    return method != "sb3" or name in _WITH_SB3


def _cell(results: list[Evaluation]) -> str:
    """The median CVaR, each seed's, and the median half-width of their 95% intervals."""
    if not results:
        return ""
    cvars = [result.cvar for result in results]
    widths = [np.ptp(result.cvar_interval or (0, 0)) / 2 for result in results]
    each = ", ".join(f"{cvar:.4g}" for cvar in cvars)
    return f"**{statistics.median(cvars):.4g}** ({each}; ± {statistics.median(widths):.2g})"


def _print_table(folder: Path, names: tuple[str, ...], seeds: tuple[int, ...]) -> None:
    print("| task |", " | ".join(METHODS.values()), "| optimum |\n" + "|---" * 6 + "|")
    for name in names:
        cells = [
            _cell(
                [
                    Evaluation.of(r.returns, TASKS[name].alpha)
                    for r in stored(folder, name, m, seeds)
                ]
            )
            for m in METHODS
        ]
        best = optimum(TASKS[name])
        print("|", " | ".join([name, *cells, "" if best is None else f"{best:.4g}"]), "|")


def _draw(folder: Path, names: tuple[str, ...], seeds: tuple[int, ...]) -> None:
    figure, axes = new_figure(-(-(len(names) + 1) // 3), 3)
    lines = {}
    for name, axis in zip(names, axes, strict=False):
        steps, floors = np.linspace(0, TASKS[name].steps, 200), []
        for index, (method, label) in enumerate(METHODS.items()):
            if rows := [smoothed(r.curve, steps) for r in stored(folder, name, method, seeds)]:
                median, colour = np.median(rows, 0), f"C{index}"
                (lines[label],) = axis.plot(steps / 1e6, median, color=colour)
                axis.fill_between(
                    steps / 1e6, np.min(rows, 0), np.max(rows, 0), color=colour, alpha=0.2, lw=0
                )
                floors.append((median[len(steps) // 5], np.max(rows)))
        low, high = np.min(floors), np.max(floors)  # The first steps would flatten the rest.
        axis.set_ylim(low - 0.2 * (high - low), high + 0.05 * (high - low))
        axis.set_title(f"{name}, alpha = {TASKS[name].alpha:g}", loc="left")
        axis.set(xlabel="million steps", ylabel="CVaR in training")
    for axis in axes[len(names) :]:
        axis.set_axis_off()
    axes[-1].legend(
        lines.values(), lines, loc="center", frameon=False, title="median and range of seeds"
    )
    write_figure(folder / "suite.png", figure)


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = tuple(TASKS),
    methods: tuple[str, ...] = tuple(METHODS),
    seeds: tuple[int, ...] = (0, 1, 2),
    processes: int = 1,
    run_dir: Path = Path("runs/suite"),
) -> None:
    run_dir.mkdir(parents=True, exist_ok=True)
    jobs = [(run_dir, t, m, s) for s in seeds for m in methods for t in tasks if _wanted(t, m)]
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        pool.starmap(ensure, jobs, chunksize=1)
    _print_table(run_dir, tasks, seeds)
    _draw(run_dir, tasks, seeds)
    print(f"Wrote {run_dir / 'suite.png'}")


if __name__ == "__main__":
    tyro.cli(main)
