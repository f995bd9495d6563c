"""One run of `--objective frontier`, beside a sweep over alpha with the same steps in all."""

import tempfile
from dataclasses import replace
from itertools import product

import numpy as np
import torch
import tyro

from results import LAST_POLICY, result_of, trained_run, workers
from tables import figure, show
from tasks import JUDGING_SEED, TRADE_OFFS, task_named

_ALPHAS = 0.02, 0.05, 0.1, 0.25


def _frontier(name: str, seed: int) -> list[float]:
    """The CVaR at each alpha, from one run of twice the task's steps."""
    torch.set_num_threads(1)
    task = task_named(name)
    with tempfile.TemporaryDirectory() as folder:
        longer = replace(task, alpha=_ALPHAS[0], steps=2 * task.steps)
        run = trained_run(longer, "frontier", seed, folder, LAST_POLICY)
        options = {"episodes": task.episodes, "seed": JUDGING_SEED, "greedy": True}
        return [run.evaluate(for_alpha=alpha, **options).cvar for alpha in _ALPHAS]


def _sweep(name: str, seed: int) -> list[float]:
    """The same from a run for each alpha, as `sweep --over alpha` trains them."""
    task = task_named(name)
    shorter = replace(task, steps=2 * task.steps // len(_ALPHAS))
    return [
        result_of(replace(shorter, alpha=alpha), "cvar", seed, LAST_POLICY).cvar
        for alpha in _ALPHAS
    ]


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = ("reserve", "ridge", "luck"),
    seeds: tuple[int, ...] = (0, 1, 2),
    processes: int | None = None,
    save: bool = False,
) -> None:
    """Print the share of the possible gain at each alpha."""
    if others := set(tasks) - set(TRADE_OFFS):
        raise SystemExit(f"{others.pop()!r} is not one of {', '.join(TRADE_OFFS)}")
    rows, jobs = [], [*product(tasks, seeds)]
    with workers(processes) as pool:
        found = {
            "frontier": pool.starmap(_frontier, jobs, 1),
            "sweep": pool.starmap(_sweep, jobs, 1),
        }
    for index, name in enumerate(tasks):
        task = task_named(name)
        references = [task.solve(replace(task, alpha=alpha)) for alpha in _ALPHAS]
        for method, results in found.items():
            cvars = np.reshape(results, (len(tasks), len(seeds), -1))[index].T
            shares = [known.share(each) for known, each in zip(references, cvars, strict=True)]
            cells = {f"alpha {a:g}": figure(s, ".0%") for a, s in zip(_ALPHAS, shares, strict=True)}
            rows.append({"task, method": f"{name}, {method}"} | cells)
    show("frontier", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
