"""The best reward under limits on costs, beside PPO-Lagrangian. Run it again to resume."""

import json
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
import tyro

import limited
from generated import REPORTING_SEEDS, TUNING_SEEDS
from known_rules import base_stock
from report import interquartile_mean
from results import time_ratios, trained_run, workers, write_json
from tables import Row, figure, show
from tasks import HEAVY, JUDGING_SEED, Task
from torch_cvar import CVaRWarning, evaluate_policy

_STEPS, _JUDGING_STEPS, _INSTANCES = 500_000, 4_000_000, 4
_METHODS = {"ours": "capped-ppo", "lagrangian": "PPO-Lagrangian"}


class Limited(NamedTuple):
    task: Task
    limits: dict[str, tuple[float, float]]
    rule: Any = None


_NAMED = {
    "ball": Limited(
        Task("bullet_safety_gym:SafetyBallCircle-v0", 0.1, _STEPS, 500), {"cost": (10, 0.1)}
    ),
    "inventory": Limited(
        Task(HEAVY["inventory"].env, 0.05, _STEPS, 4000), {"total_backlog": (20, 0.05)}, base_stock
    ),
}


def _instance(name: str) -> limited.Instance:
    family, number = name.split("-")
    return limited.instance(family, int(number))


def _limited(name: str) -> Limited:
    if name in _NAMED:
        return _NAMED[name]
    found, (family, number) = _instance(name), name.split("-")
    episodes = _JUDGING_STEPS // int(found.table.problem.horizon)
    keywords = {"family": family, "number": int(number)}
    return Limited(Task(limited.ENV, found.alpha, _STEPS, episodes, keywords), found.limits)


def _play(folder: Path, job: tuple[str, str, int]) -> None:
    """Store the mean reward, each CVaR over its limit, and what the run said of each."""
    (name, method, seed), said = job, []
    task, limits, rule = _limited(name)
    torch.set_num_threads(1)
    copies = None if name in _NAMED else 4000
    where = {"env_kwargs": task.kwargs, "limits": limits, "num_envs": copies}
    judge = partial(
        evaluate_policy, env=task.env, episodes=task.episodes, seed=JUDGING_SEED, **where
    )
    if method == "ours":
        start = {"init_from": rule, "batched": True} if rule else {}
        with tempfile.TemporaryDirectory() as directory:
            result = judge(
                run := trained_run(task, "mean", seed, directory, {"limits": limits} | start)
            )
        said = [cost["verdict"] for cost in run.summary["result"]["costs"].values()]
    else:
        from baselines import stock_ppo  # Only this needs Stable-Baselines3.
        from lagrangian import PricedCosts

        model = stock_ppo(task, seed, partial(PricedCosts, limits=limits, steps=task.steps))
        result = judge(model.act, batched=True)
    ratios = [cost.cvar / cost.limit for cost in result.costs.values()]
    write_json(_path(folder, job), {"reward": result.mean, "ratios": ratios, "said": said})
    print(*job, f"{result.mean:.5g}", np.round(ratios, 3), *said, file=sys.stderr)


def _path(folder: Path, job: tuple[str, str, int]) -> Path:
    return folder / "{}_{}_{}.json".format(*job)


def _rewards(name: str, runs: list[Any]) -> np.ndarray:
    """As shares of the possible reward, where that is known."""
    rewards = np.array([run["reward"] for run in runs])
    return rewards if name in _NAMED else _instance(name).references.share(rewards)


def _row(name: str, found: dict[tuple[str, str], list[Any]]) -> Row:
    row: Row = {"task, alpha": f"{name}, {_limited(name).task.alpha:g}"}
    for method, label in _METHODS.items():
        if runs := found[name, method]:
            row[label] = figure(_rewards(name, runs), ".4g" if name in _NAMED else ".0%")
            row[f"{label}, cost"] = figure([max(run["ratios"]) for run in runs], ".2f")
    if name not in _NAMED:
        row["best by the mean"] = figure(_instance(name).by_the_mean, ".0%")
    return row


def _summary(label: str, runs: dict[str, list[Any]]) -> Row:
    shares = [_rewards(name, each) for name, each in runs.items()]
    every = [run for each in runs.values() for run in each]
    worst = np.array([max(run["ratios"]) for run in every])
    middle, *interval = interquartile_mean(shares)
    row: Row = {
        "generated tasks": label,
        "interquartile mean": figure(
            middle, ".1%", interval if min(map(len, shares)) > 1 else None
        ),
        "lowest median": figure(min(map(np.median, shares)), ".0%"),
        "runs within their limits": f"{(worst <= 1).sum()} of {len(every)}",
        "highest cost": figure(worst.max(), ".3f"),
    }
    met = [
        r
        for run in every
        for r, said in zip(run["ratios"], run["said"], strict=False)
        if said == "met"
    ]
    return row | (
        {'false "met"': f"{sum(ratio > 1 for ratio in met)} of {len(met)}"} if met else {}
    )


def _speed_row(name: str, steps: int, vectorization: str) -> Row:
    task, limits, _ = _limited(name)
    ratios = time_ratios(
        replace(task, steps=steps), "mean", {"limits": limits}, 2000, vectorization=vectorization
    )
    return {
        "copies": vectorization.replace("auto", "native"),
        "time with one limit": figure(ratios, ".2f"),
    }


def main(
    tasks: tyro.conf.Positional[tuple[str, ...]] = ("generated",),
    methods: tuple[Literal["ours", "lagrangian"], ...] = ("ours",),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    tuning: bool = False,
    processes: int | None = None,
    run_dir: Path = Path("runs/limits"),
    save: bool = False,
) -> None:
    """The tasks are `generated`, `ball` and `inventory`, or `speed`. The flags are the suite's."""
    if tasks == ("speed",):
        warnings.simplefilter("ignore", CVaRWarning)
        name = f"lending-{next(limited.kept_seeds('lending', REPORTING_SEEDS))}"
        rows = [_speed_row(name, _STEPS, "auto"), _speed_row(name, _STEPS // 5, "sync")]
        show("limits speed", rows, save=save)
        return
    numbers, generated = TUNING_SEEDS if tuning else REPORTING_SEEDS, []
    for family in limited.FAMILIES if "generated" in tasks else ():
        generated += [
            f"{family}-{n}" for n in islice(limited.kept_seeds(family, numbers), _INSTANCES)
        ]
    named = [name for name in tasks if name != "generated"]
    jobs = [
        (name, method, seed) for seed in seeds for method in methods for name in generated + named
    ]
    run_dir.mkdir(parents=True, exist_ok=True)
    with workers(processes) as pool:
        pool.map(
            partial(_play, run_dir), [job for job in jobs if not _path(run_dir, job).exists()], 1
        )
    found = {
        (name, method): [
            json.loads(path.read_text())
            for seed in seeds
            if (path := _path(run_dir, (name, method, seed))).exists()
        ]
        for name in generated + named
        for method in _METHODS
    }
    runs = {
        label: {x: found[x, m] for x in generated if found[x, m]} for m, label in _METHODS.items()
    }
    tables = {"limits summary": [_summary(label, each) for label, each in runs.items() if each]}
    tables["limits"] = [_row(name, found) for name in generated]
    tables["limits named"] = [_row(name, found) for name in named]
    for title, rows in tables.items():
        if rows:
            show(title, rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
