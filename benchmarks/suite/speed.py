"""Training speed on one thread, beside stock PPO's in the same process. It needs an idle CPU."""

import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np
import torch
import tyro

from baselines import stock_ppo
from results import LAST_POLICY, trained_run
from tables import figure, show
from tasks import TASKS
from torch_cvar import CVaRWarning, Run

_STOCK_STEPS = 30_000  # Its rate does not change over a run.
# Our task, our steps, and stock PPO's task.
_CASES = (
    ("hedging", 500_000, "lake"),
    ("hedging", 5_000_000, "lake"),
    ("lake", 500_000, "lake"),
    ("pendulum", 500_000, "pendulum"),
)
_REPEATS = 3
_SHORT_RUN = "train --env Pendulum-v1 --alpha 0.1 --max-env-steps 60000 --run-dir"


def _stock_rate(name: str) -> float:
    model = stock_ppo(replace(TASKS[name], steps=_STOCK_STEPS), 0)
    return model.steps / model.seconds


def _our_rates(name: str, steps: int) -> tuple[float, float]:
    """In training alone, and over the whole call with its logs and checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = trained_run(replace(TASKS[name], steps=steps), "cvar", 0, folder, LAST_POLICY)
        return run.env_steps / run.summary["seconds"], run.env_steps / (
            time.perf_counter() - started
        )


def main(save: bool = False) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CVaRWarning)
    rows = []
    for name, steps, other in _CASES:
        _our_rates(name, 2000)  # It loads or compiles the kernels.
        stock, ours = [_stock_rate(other)], []
        for _ in range(_REPEATS):
            ours.append(_our_rates(name, steps))
            stock.append(_stock_rate(other))
        (rate, whole), beside = np.transpose(ours), np.add(stock[:-1], stock[1:]) / 2
        rows.append(
            {
                "task, steps": f"{name}, {steps // 1000:,}k",
                "steps a second": figure(np.median(rate), ",.0f"),
                "stock PPO": figure(np.median(beside), ",.0f"),
                "ratio": figure(rate / beside, ".1f"),
                "ratio with logs and checkpoints": figure(whole / beside, ".1f"),
            }
        )
    show("speed", rows, save=save)
    with tempfile.TemporaryDirectory() as folder:
        command, started = [sys.executable, "-m", "torch_cvar"], time.perf_counter()
        subprocess.run([*command, *_SHORT_RUN.split(), folder], check=True, capture_output=True)
        whole, training = time.perf_counter() - started, Run(folder).summary["seconds"]
    print(f"A short Pendulum run: {training:.1f} s of training, and {whole - training:.1f} s more")


if __name__ == "__main__":
    tyro.cli(main)
