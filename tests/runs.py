"""Small runs, and ways to look into them."""

import time
from pathlib import Path

import gymnasium as gym
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from processes import Forked
from torch_cvar import Run

ROOT = Path(__file__).parent.parent
TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"  # Gymnasium 1.2 has the older one.
ONE_THREAD = {"OMP_NUM_THREADS": "1"}  # For a subprocess, as the other tests need the cores too.
_FEW = {"eval_every": 2, "eval_episodes": 40, "final_episodes": 100, "iterations": 6, "alpha": 0.2}
_FEW |= {"choice_steps": 0}
TETRIS = _FEW | {
    "env_kwargs": {"height": 10, "max_steps": 80},
    "warm_start": 12,
    "warm_start_episodes": 100,
    "episodes": 100,
}
BETTING = _FEW | {"env": "betting", "episodes": 60}


def flags(options):
    words = []
    for name, value in options.items():
        words += [f"--{name.replace('_', '-')}", str(value).replace("'", '"')][
            : 1 + (value is not True)
        ]
    return words


def launch(options, *words):
    return Forked(ROOT / "train.py", *flags(options), *words)


def wait_for_iteration(process, directory, iteration):
    while not (directory / "checkpoint.pt").exists() or Run(directory).iterations < iteration:
        assert process.poll() is None, "the run ended early"
        time.sleep(0.02)


def assert_same_weights(first, second, tolerance=0.0):
    for last in False, True:
        weights = (run.load_policy(last=last).state_dict() for run in (first, second))
        torch.testing.assert_close(*weights, rtol=tolerance, atol=tolerance)


def board(directory):
    """The run as TensorBoard's own reader sees it."""
    return EventAccumulator(str(directory), size_guidance={"tensors": 0}).Reload()


def logged_steps(directory, tag):
    return [event.step for event in board(directory).Tensors(tag)]


def steps_of(run):
    """The environment steps at each iteration."""
    return run.history["speed/env_steps"][:, 1].tolist()
