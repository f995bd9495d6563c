"""Runs that start from a rule, beside the rule and beside runs that start from nothing.

It shares its folder with the suite, whose results it reuses.
"""

from pathlib import Path

import tyro

from known_rules import rule_for
from results import Job, Store, workers
from tables import figure, show
from tasks import JUDGING_SEED, TASKS
from torch_cvar import evaluate_policy


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = ("fishing", "hedging", "inventory-default"),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    processes: int | None = None,
    run_dir: Path = Path("runs/suite"),
    save: bool = False,
) -> None:
    store, rows = Store(run_dir, {}), []
    jobs = [Job(name, "rule", seed) for name in tasks for seed in seeds]
    with workers(processes) as pool:
        pool.map(store.run, [job for job in jobs if store.result(job) is None], 1)
    for name in tasks:
        task, runs = TASKS[name], [store.result(Job(name, "rule", seed)) for seed in seeds]
        rule = evaluate_policy(
            rule_for(task), task.env, task.alpha, task.episodes, JUDGING_SEED, batched=True
        )
        row = {
            "task, alpha, steps": f"{name}, {task.alpha:g}, {task.steps // 1000:,}k",
            "the rule": figure(rule.cvar),
            "the result": figure([run.cvar for run in runs]),
            "the last policy": figure([run.last_cvar for run in runs]),
        }
        if all(fresh := [store.result(Job(name, "cvar", seed)) for seed in seeds]):
            row["from nothing"] = figure([run.cvar for run in fresh])
        rows.append(row)
    show("rules", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
