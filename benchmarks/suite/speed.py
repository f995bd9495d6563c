"""Whole training runs of capped-ppo against stock PPO, one after the other on one thread."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

from results import smoothed, trained
from tasks import TASKS
from torch_cvar import conditional_value_at_risk


def main(tasks: tuple[str, ...] = ("lake", "pendulum"), seed: int = 0) -> None:
    for name in tasks:
        TASKS[name] = replace(TASKS[name], episodes=1000)  # The suite judges them properly.
        with tempfile.TemporaryDirectory() as folder:
            ours, stock = (trained(name, m, seed, Path(folder, m)) for m in ("cvar", "stock"))
        for label, result in ("capped-ppo", ours), ("stock PPO", stock):
            cvar = conditional_value_at_risk(result.returns, TASKS[name].alpha)
            rate = result.steps / result.seconds
            print(f"{name}, {label}: {result.seconds:.0f} s, {rate:,.0f} steps/s, CVaR {cvar:.4g}")
        print(
            f"{name}: {ours.steps / ours.seconds / (stock.steps / stock.seconds):.1f} times as fast"
        )
        level = smoothed(stock.curve, stock.curve[-1:, 0])[0]
        reached = np.flatnonzero(smoothed(ours.curve, ours.curve[:, 0]) >= level)
        when = f"after {ours.curve[reached[0], 1]:.0f} s" if len(reached) else "never"
        print(
            f"{name}: stock PPO's last CVaR in training, {level:.4g}, is reached {when}", flush=True
        )


if __name__ == "__main__":
    tyro.cli(main)
