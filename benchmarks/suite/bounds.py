"""`--objective constrained` on generated tasks, with a bound halfway to the best CVaR."""

import tempfile
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import tyro

import generated
from problems import References
from results import trained_run, workers
from tables import Row, figure, show
from tasks import JUDGING_SEED, generated_names, task_named

_GAINS = 0.5, 0.99  # The shares of the possible gain in the CVaR: at the bound, and of the safest.


class Bounded(NamedTuple):
    bound: float
    means: References  # Of the safest policy, and the best that meets the bound.
    cvars: References


def bounded(name: str) -> Bounded:
    family, number = name.split("-")
    table, alpha = generated.instance(family, int(number))
    bounds = np.interp(_GAINS, (0, 1), cvars := table.problem.references(alpha))
    figures = [bounds[:1], table.problem.best_means(alpha, bounds)[::-1], cvars]
    (bound,), means, cvars = (table.scale * np.array(each) + table.level for each in figures)
    return Bounded(float(bound), References(*means), References(*cvars))


def _play(name: str, seed: int) -> tuple[float, float]:
    """The shares of the possible mean, and of the possible gain in the CVaR."""
    torch.set_num_threads(1)
    task, (bound, means, cvars) = task_named(name), bounded(name)
    with tempfile.TemporaryDirectory() as folder:
        run = trained_run(task, "constrained", seed, folder, {"bound": bound})
        result = run.evaluate(task.episodes, seed=JUDGING_SEED)
    return means.share(result.mean), cvars.share(result.cvar)


def _row(name: str, runs: np.ndarray) -> Row:
    return {
        "task": name,
        "share of the possible mean": figure(runs[:, 0], ".0%"),
        "share of the gain in the CVaR": figure(runs[:, 1], ".0%"),
        "runs that meet the bound": f"{(runs[:, 1] >= _GAINS[0]).sum()} of {len(runs)}",
    }


def main(
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    tuning: bool = False,
    processes: int | None = None,
    save: bool = False,
) -> None:
    names = generated_names(2, generated.TUNING_SEEDS if tuning else generated.REPORTING_SEEDS)
    with workers(processes) as pool:
        runs = np.reshape(pool.starmap(_play, product(names, seeds), 1), (len(names), -1, 2))
    show("bounds", [*map(_row, names, runs)], save=save)


if __name__ == "__main__":
    tyro.cli(main)
