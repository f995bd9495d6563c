"""Train gcvar on our own games over several seeds, and judge every policy on fresh episodes.

Runs are kept in `--run-dir`, so the command resumes if it is stopped.
"""

import statistics
from pathlib import Path
from typing import Any

import tyro

from torch_cvar.evaluation import with_interval
from torch_cvar.training import finished_run

# Each task's options, and each of its methods' own.
TASKS: dict[str, tuple[dict[str, Any], dict[str, dict[str, Any]]]] = {
    "betting": ({"env": "betting", "final_episodes": 1_000_000}, {"gcvar": {"algorithm": "gcvar"}}),
    "tetris-mlp": ({"policy": "mlp"}, {"gcvar": {}}),
    "tetris-constrained": ({"objective": "constrained", "bound": 600}, {"gcvar": {}}),
    "tetris-natural": ({"optimizer": "natural"}, {"gcvar": {}}),
}


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = tuple(TASKS),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    threads: int | None = None,
    run_dir: Path = Path("runs/benchmarks"),
) -> None:
    for task in tasks:
        shared, methods = TASKS[task]
        for method, own in methods.items():
            summaries: list[Any] = [
                finished_run(
                    run_dir / f"{task}-{method}-{seed}",
                    shared | own | {"seed": seed},
                    threads=threads,
                    quiet=True,
                ).summary
                for seed in seeds
            ]
            seconds = statistics.median(summary["seconds"] for summary in summaries)
            print(f"{task}, {method}: {seconds:.0f} s of training a seed")
            for play in "greedy", "sampled":
                rows = [summary[play] for summary in summaries]
                mean, cvar = (statistics.median(r[key] for r in rows) for key in ("mean", "cvar"))
                each = ", ".join(with_interval(row["cvar"], row["cvar_interval"]) for row in rows)
                print(f"  {play}: median mean {mean:.4g}, CVaR {cvar:.4g}: {each}", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
