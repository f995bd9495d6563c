"""`--memory`: on hidden states, beside RecurrentPPO, and where it is of no use. It resumes."""

import json
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
import tyro

import hidden
from generated import REPORTING_SEEDS, TUNING_SEEDS
from report import interquartile_mean
from results import time_ratios, trained_run, workers, write_json
from tables import Row, figure, show
from tasks import JUDGING_SEED, TASKS, Task, generated_names, task_named
from torch_cvar import CVaRWarning, evaluate_policy

_NAMED = {
    "noisy CartPole": Task("popgym:popgym-NoisyPositionOnlyCartPoleEasy-v0", 0.1, 200_000, 300),
    "RepeatPrevious": Task("popgym:popgym-RepeatPreviousEasy-v0", 0.1, 200_000, 300),
    "blind Pendulum": Task(hidden.BLIND_PENDULUM, 0.1, 200_000, 300),
    "perishables": TASKS["perishables"],
}
_METHODS = {
    "named": ("without", "memory"),
    "recurrent": ("RecurrentPPO",),
    "regimes": ("without", "memory", "told"),
    "observed": ("without", "memory"),
}
_INSTANCES, _REGIME_STEPS, _REGIME_EPISODES = 4, 300_000, 10_000
_TIMED, _TIMED_STEPS = ("perishables", "regimes-1004", "losses-1000", "hazards-1000"), 200_000
Job = tuple[str, str, int]  # The task, the method and the seed.


def _task(name: str, method: str) -> Task:
    if not name.startswith("regimes-"):
        return _NAMED.get(name) or task_named(name)
    keywords = {"number": int(name.split("-")[1]), "told": method == "told"}
    alpha = hidden.instance(keywords["number"]).alpha
    return Task(hidden.REGIMES, alpha, _REGIME_STEPS, _REGIME_EPISODES, keywords)


def _play(folder: Path, job: Job) -> None:
    (name, method, seed), suggested = job, False
    task = _task(name, method)
    torch.set_num_threads(1)
    judge = partial(evaluate_policy, env=task.env, alpha=task.alpha, episodes=task.episodes)
    judge = partial(judge, seed=JUDGING_SEED, env_kwargs=task.kwargs)
    if method == "RecurrentPPO":
        from baselines import stock_ppo  # Only this needs Stable-Baselines3.

        model = stock_ppo(task, seed, recurrent=True)
        result, seconds = judge(model.act, reset=model.act.reset), model.seconds
    else:
        with tempfile.TemporaryDirectory() as directory:
            run = trained_run(task, "cvar", seed, directory, {"memory": method == "memory"})
            result = judge(run, num_envs=None if name in _NAMED else 2000)
        seconds, suggested = run.summary["seconds"], "--memory" in str(run.summary["verdict"])
    write_json(_path(folder, job), {"cvar": result.cvar, "seconds": seconds, "hint": suggested})
    print(*job, f"{result.cvar:.4g} {seconds:.1f} s", suggested, file=sys.stderr)


def _path(folder: Path, job: Job) -> Path:
    return folder / "{}_{}_{}.json".format(*job)


def _speed_row(name: str) -> Row:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CVaRWarning)  # The closing evaluation is of one episode.
    task = replace(_task(name, ""), steps=_TIMED_STEPS)
    ratios = time_ratios(task, "cvar", {"memory": True}, 5000)
    return {"task": name, "time with memory": figure(ratios, ".2f")}


class _Tables:
    def __init__(self, folder: Path, seeds: tuple[int, ...]) -> None:
        self._folder, self._seeds = folder, seeds

    def values(self, name: str, method: str, key: str = "cvar") -> np.ndarray:
        paths = (_path(self._folder, (name, method, seed)) for seed in self._seeds)
        return np.array([json.loads(path.read_text())[key] for path in paths if path.exists()])

    def hints(self, names: list[str]) -> str:
        hints = np.concatenate([self.values(name, "without", "hint") for name in names])
        return f"{hints.sum()} of {len(hints)}"

    def named(self, name: str) -> Row:
        row: Row = {"task, steps": f"{name}, {_NAMED[name].steps // 1000}k"}
        for method in "without", "memory", "RecurrentPPO":
            if len(cvars := self.values(name, method)):
                seconds = np.median(self.values(name, method, "seconds"))
                form = ".0f" if np.abs(cvars).max() > 100 else ".2f"
                row |= {method: figure(cvars, form), f"{method}, s": figure(seconds, ".0f")}
        return row | {"suggested": self.hints([name])}

    def regimes(self, name: str) -> Row:
        cvars = {method: self.values(name, method) for method in _METHODS["regimes"]}
        low, middle, high = map(np.median, cvars.values())
        row: Row = {"task, alpha": f"{name}, {_task(name, '').alpha:g}"}
        row |= {method: figure(each, ".3g") for method, each in cvars.items()}
        share = figure((middle - low) / (high - low), ".0%")
        return row | {"share of the way": share, "suggested": self.hints([name])}

    def observed(self, names: list[str], method: str) -> Row:
        tasks = {name: task_named(name) for name in names}
        shares = [task.solve(task).share(self.values(name, method)) for name, task in tasks.items()]
        middle, *interval = interquartile_mean(shares)
        seconds = np.concatenate([self.values(name, method, "seconds") for name in names])
        return {
            "fully observed tasks": method,
            "interquartile mean": figure(middle, ".1%", interval),
            "lowest median": figure(min(map(np.median, shares)), ".0%"),
            "mean seconds": figure(seconds.mean(), ".1f"),
            "suggested": self.hints(names) if method == "without" else "",
        }


def main(
    groups: tyro.conf.Positional[
        tuple[Literal["named", "recurrent", "regimes", "observed", "speed"], ...]
    ] = ("named", "regimes", "observed"),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    tuning: bool = False,
    processes: int | None = None,
    run_dir: Path = Path("runs/remembering"),
    save: bool = False,
) -> None:
    """`recurrent` is the baseline on the named tasks. The flags are the suite's."""
    if "speed" in groups:
        show("remembering speed", [*map(_speed_row, _TIMED)], save=save)
        groups = tuple(group for group in groups if group != "speed")
    numbers = TUNING_SEEDS if tuning else REPORTING_SEEDS
    names: dict[str, Any] = {"named": [*_NAMED], "recurrent": [*_NAMED]}
    if "regimes" in groups:
        names["regimes"] = [f"regimes-{n}" for n in islice(hidden.kept_seeds(numbers), _INSTANCES)]
    if "observed" in groups:
        names["observed"] = generated_names(_INSTANCES, numbers)
    jobs = [
        (name, method, seed)
        for seed in seeds
        for group in groups
        for name in names[group]
        for method in _METHODS[group]
    ]
    run_dir.mkdir(parents=True, exist_ok=True)
    with workers(processes) as pool:
        pool.map(partial(_play, run_dir), [x for x in jobs if not _path(run_dir, x).exists()], 1)
    tables = _Tables(run_dir, seeds)
    for group in groups:
        if group == "observed":
            rows = [tables.observed(names[group], method) for method in _METHODS[group]]
        else:
            rows = [*map(tables.regimes if group == "regimes" else tables.named, names[group])]
        show(f"remembering {group.replace('recurrent', 'named')}", rows, save=save)


if __name__ == "__main__":
    tyro.cli(main)
