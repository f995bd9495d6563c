"""Training one method on one task with one seed, and keeping what came of it."""

import json
import multiprocessing
import os
import tempfile
import warnings
from dataclasses import replace
from multiprocessing.pool import Pool, ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from known_rules import rule_for
from own_ppo import with_the_wrapper
from problems import References
from tasks import JUDGING_SEED, Task, fresh_returns, task_named
from torch_cvar import CVaRWarning, Evaluation, Run, train
from torch_cvar.runs import available_threads

METHODS = {
    "cvar": "capped-ppo",
    "rule": "from a rule",
    "mean": "its mean mode",
    "stock": "stock PPO",
    "sb3": "CVaRPPO",
    "wrapper": "the example PPO",
}
STOCK_RESULTS = Path(__file__).with_name("stock_ppo.json")

# Options for measuring the learner alone. Evaluations do not affect the last policy.
LAST_POLICY = {"eval_every": 10**9, "eval_episodes": 1, "choice_steps": 0, "final_episodes": 1}

_CURVE_POINTS = 25


class Job(NamedTuple):
    task: str
    method: str
    seed: int

    @property
    def key(self) -> str:
        task = task_named(self.task)
        return f"{self.task}_{task.alpha:g}_{task.steps}_{self.method}_{self.seed}"


class Result(NamedTuple):
    cvar: float  # Of the result, on fresh episodes.
    margin: float  # Half the width of its 95% interval.
    curve: list[float] | None = None  # The CVaR of training episodes, in equal parts of the run.
    steps_per_second: float | None = None
    last_cvar: float | None = None  # Of the last policy in greedy play, on the same episodes.
    chosen: str | None = None  # The run's sentence on its choice.


def workers(processes: int | None) -> Pool:
    """By default, a process for each core. A single worker is a thread of this process."""
    if (count := available_threads(processes)) > 1:
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # For each worker's libraries.
    kind = ThreadPool if count == 1 else multiprocessing.get_context("spawn").Pool
    return kind(count, warnings.simplefilter, ("ignore", CVaRWarning))


def trained_run(task: Task, objective: str, seed: int, folder: str, options: dict[str, Any]) -> Run:
    own = {"objective": objective, "alpha": task.alpha, "max_env_steps": task.steps, "seed": seed}
    return train(task.env, env_kwargs=task.kwargs, run_dir=folder, quiet=True, **own | options)


def time_ratios(
    task: Task, objective: str, feature: dict[str, Any], warm_up: int, **shared: Any
) -> list[float]:
    """Training's seconds with these options, over those without, three times. Keep the CPU idle."""

    def seconds(steps: int, options: dict[str, Any]) -> float:
        with tempfile.TemporaryDirectory() as folder:
            options = LAST_POLICY | shared | options
            run = trained_run(replace(task, steps=steps), objective, 0, folder, options)
        return run.summary["seconds"]

    seconds(warm_up, feature)  # It loads or compiles the kernels.
    return [seconds(task.steps, feature) / seconds(task.steps, {}) for _ in range(3)]


def result_of(task: Task, method: str, seed: int, options: dict[str, Any]) -> Result:
    torch.set_num_threads(1)
    of_run: tuple[Any, ...] = ()
    if method in ("stock", "sb3"):
        from baselines import cvar_ppo, stock_ppo  # Only these need Stable-Baselines3.

        model = (stock_ppo if method == "stock" else cvar_ppo)(task, seed)
        judged = Evaluation.of(fresh_returns(task, model.act), task.alpha)
        (steps, _, cvars), rate = np.transpose(model.curve), model.steps / model.seconds
    elif method == "wrapper":
        judged, curve_points, rate = with_the_wrapper(task, seed)
        steps, cvars = np.transpose(curve_points)
    else:
        with tempfile.TemporaryDirectory() as folder:
            if method == "rule":
                method, options = "cvar", options | {"init_from": rule_for(task), "batched": True}
            run = trained_run(task, method, seed, folder, options)
            judged = run.evaluate(task.episodes, task.alpha, seed=JUDGING_SEED)
            last, result = judged, run.summary["result"]
            if not result["last"] or result["play"] != "greedy":
                last = run.evaluate(task.episodes, task.alpha, seed=JUDGING_SEED, last=True)
        of_run = float(f"{last.cvar:.7g}"), run.summary["verdict"][1]
        iterations, cvars = run.history["batch/cvar"].numpy().T
        steps = run.history["speed/env_steps"].numpy()[iterations.astype(int) - 1, 1]
        rate = run.env_steps / run.summary["seconds"]
    fine = np.interp(np.linspace(0, steps[-1], 20 * _CURVE_POINTS), steps, cvars)
    curve = [float(f"{value:.5g}") for value in fine.reshape(_CURVE_POINTS, -1).mean(1)]
    margin = np.ptp(judged.cvar_interval or (0, 0)).item() / 2
    return Result(float(f"{judged.cvar:.7g}"), float(f"{margin:.2g}"), curve, round(rate), *of_run)


class Store:
    """A folder with a file for each result, so that the benchmark resumes.

    Stock PPO's results do not depend on this library, so those of `stock_ppo.json` are reused.
    """

    def __init__(self, folder: Path, options: dict[str, Any], *, last: bool = False) -> None:
        """Results with other `options` than the defaults get a folder of their own.

        With `last`, runs make no choice, and their last policy is judged.
        """
        label = ",".join(f"{name}={json.dumps(options[name])}" for name in sorted(options))
        self._shared, self._options = folder, (LAST_POLICY if last else {}) | options
        self.folder = folder / (
            "".join(c if c.isalnum() or c in "=,._-" else "~" for c in label) or "defaults"
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        self._stock = json.loads(STOCK_RESULTS.read_text())

    def result(self, job: Job) -> Result | None:
        path = self._path(job)
        found = json.loads(path.read_text()) if path.exists() else self._stock.get(job.key)
        return found and Result(**found)

    def run(self, job: Job) -> Job:
        result = result_of(task_named(job.task), job.method, job.seed, self._options)
        write_json(self._path(job), result._asdict())
        return job

    def references(self, name: str) -> References | None:
        task = task_named(name)
        if not (path := self._shared / f"{name}_{task.alpha:g}_references.json").exists():
            write_json(path, task.solve(task))
        return (found := json.loads(path.read_text())) and References(*found)

    def keep_stock_results(self) -> None:
        """Add this folder's to `stock_ppo.json`."""
        for path in self._shared.glob("*_stock_*.json"):
            self._stock[path.stem] = json.loads(path.read_text())
        lines = [
            f"{json.dumps(key)}: {json.dumps(self._stock[key])}" for key in sorted(self._stock)
        ]
        STOCK_RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def _path(self, job: Job) -> Path:
        return (
            self.folder if job.method in ("cvar", "rule", "mean") else self._shared
        ) / f"{job.key}.json"


def write_json(path: Path, contents: Any) -> None:
    (partial := path.with_suffix(".partial")).write_text(json.dumps(contents))
    partial.replace(path)
