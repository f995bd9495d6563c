"""Train gcvar on our own games over several seeds, and judge every policy on fresh episodes.

Runs are kept in `--run-dir`, so the command resumes if it is stopped.
"""

import statistics
from pathlib import Path
from typing import Any

import tyro
from suite.tables import figure, show

from torch_cvar.runs.training import finished_run

TASKS: dict[str, dict[str, Any]] = {
    "betting": {"env": "betting", "algorithm": "gcvar", "final_episodes": 1_000_000},
    "tetris-mlp": {"policy": "mlp"},
    "tetris-constrained": {"objective": "constrained", "bound": 600},
    "tetris-natural": {"optimizer": "natural"},
}


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = tuple(TASKS),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    threads: int | None = None,
    run_dir: Path = Path("runs/benchmarks"),
    save: bool = False,
) -> None:
    rows = []
    for task in tasks:
        summaries: list[Any] = [
            finished_run(
                run_dir / f"{task}-{seed}",
                TASKS[task] | {"seed": seed, "choice_steps": 0},
                threads=threads,
                quiet=True,
            ).summary
            for seed in seeds
        ]
        row = {
            "task": task,
            "seconds": figure(statistics.median(s["seconds"] for s in summaries), ",.0f"),
        }
        row["mean"] = figure(statistics.median(s["greedy"]["mean"] for s in summaries))
        for play in "greedy", "sampled":
            row[f"CVaR, {play}"] = figure([s[play]["cvar"] for s in summaries], ".3g")
        rows.append(row)
    show("gcvar", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
