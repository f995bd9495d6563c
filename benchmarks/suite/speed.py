"""Training speed on one thread, beside stock PPO's in the same process. It needs an idle CPU."""

import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace

import torch

from baselines import stock_ppo
from results import trained_run
from tasks import TASKS
from torch_cvar import CVaRWarning, Run

_STOCK_STEPS = 60_000  # Its rate does not change over a run.
_BESIDE = {"hedging": "lake", "lake": "lake", "pendulum": "pendulum"}  # Stock PPO's task.
_SHORT_RUN = "train --env Pendulum-v1 --alpha 0.1 --max-env-steps 60000 --run-dir"


def _stock_rate(name: str) -> float:
    model = stock_ppo(replace(TASKS[name], steps=_STOCK_STEPS), 0)
    return model.steps / model.seconds


def _our_rates(name: str, steps: int) -> tuple[float, float]:
    """In training alone, and over the whole call with its logs and checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = trained_run(replace(TASKS[name], steps=steps), "cvar", 0, folder, {})
        return run.env_steps / run.summary["seconds"], run.env_steps / (
            time.perf_counter() - started
        )


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CVaRWarning)
    print("| task | steps a second | stock PPO | ratio | ratio with logs and checkpoints |")
    print("|---" * 5 + "|")
    for name, other in _BESIDE.items():
        _our_rates(name, 2000)  # It loads or compiles the kernels.
        before, (rate, whole) = _stock_rate(other), _our_rates(name, TASKS[name].steps)
        stock = (before + _stock_rate(other)) / 2
        print(
            f"| {name} | {rate:,.0f} | {stock:,.0f} | {rate / stock:.1f} | {whole / stock:.1f} |",
            flush=True,
        )
    with tempfile.TemporaryDirectory() as folder:
        command, started = [sys.executable, "-m", "torch_cvar"], time.perf_counter()
        subprocess.run([*command, *_SHORT_RUN.split(), folder], check=True, capture_output=True)
        whole, training = time.perf_counter() - started, Run(folder).summary["seconds"]
    print(f"A short Pendulum run: {training:.1f} s of training, and {whole - training:.1f} s more")


if __name__ == "__main__":
    main()
