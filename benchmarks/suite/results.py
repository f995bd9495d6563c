"""Training one method on one task with one seed, and keeping what came of it."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from baselines import cvar_ppo, stock_ppo
from tasks import JUDGING_SEED, TASKS, fresh_returns
from torch_cvar import train

METHODS = {"cvar": "capped-ppo", "mean": "its mean mode", "stock": "stock PPO", "sb3": "CVaRPPO"}


class Result(NamedTuple):
    returns: np.ndarray  # Of greedy play, on fresh episodes.
    curve: np.ndarray  # Rows of steps, seconds, and the CVaR of the latest training episodes.
    steps: float
    seconds: float


def trained(name: str, method: str, seed: int, scratch: Path) -> Result:
    task = TASKS[name]
    torch.set_num_threads(1)
    if method in ("stock", "sb3"):
        model = (stock_ppo if method == "stock" else cvar_ppo)(task, seed)
        return Result(fresh_returns(task, model.act), np.array(model.curve), *model[2:])
    shutil.rmtree(scratch, ignore_errors=True)
    run = train(
        task.env,
        env_kwargs=task.kwargs,
        objective=method,
        alpha=task.alpha,
        max_env_steps=task.steps,
        seed=seed,
        run_dir=scratch,
        quiet=True,
        # The defaults but for the evaluations, which do not affect the last policy.
        eval_every=10**9,
        eval_episodes=20,
        final_episodes=20,
    )
    returns = run.evaluate(task.episodes, seed=JUDGING_SEED, greedy=True).returns.numpy()
    iterations, cvars = run.history["batch/cvar"].T
    totals = [run.history[f"speed/{k}"][iterations.long() - 1, 1] for k in ("env_steps", "seconds")]
    return Result(returns, np.stack([*totals, cvars], 1), run.env_steps, float(totals[1][-1]))


def path_of(folder: Path, name: str, method: str, seed: int) -> Path:
    return folder / f"{name}-{method}-{seed}.npz"


def ensure(folder: Path, name: str, method: str, seed: int) -> None:
    if not (path := path_of(folder, name, method, seed)).exists():
        result = trained(name, method, seed, path.with_suffix(""))
        np.savez_compressed(partial := path.with_suffix(".partial.npz"), **result._asdict())
        partial.replace(path)


def stored(folder: Path, name: str, method: str, seeds: tuple[int, ...]) -> list[Result]:
    paths = (path_of(folder, name, method, seed) for seed in seeds)
    return [Result(**np.load(path)) for path in paths if path.exists()]


def smoothed(curve: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The curve's CVaR, averaged over a twentieth of the run, at these steps."""
    window = np.ones(max(1, len(curve) // 20))
    means = (
        np.convolve(curve[:, 2], window)[: len(curve)]
        / np.convolve(curve[:, 2] * 0 + 1, window)[: len(curve)]
    )
    return np.interp(steps, curve[:, 0], means)
