"""Tune the step size of each rare-tail arm of the reproduction, on seeds that it does not use."""

import tempfile

import numpy as np
import tyro

from torch_cvar import train
from torch_cvar.reproduction._claims import LEVEL, arrival
from torch_cvar.reproduction._tetris import ARMS, curves


def main(
    arms: tuple[str, ...] = ("GCVaR", "IS_GCVaR", "IS on high stacks"),
    rates: tuple[float, ...] = (5e-6, 1e-5, 2e-5, 4e-5, 8e-5),
    seeds: tuple[int, ...] = (100, 101, 102),
    threads: int | None = None,
) -> None:
    for arm in arms:
        for lr in rates:
            runs = []
            for seed in seeds:
                options = ARMS[arm] | {
                    "lr": lr,
                    "seed": seed,
                    "final_episodes": 100,
                    "choice_steps": 0,
                }
                with tempfile.TemporaryDirectory() as folder:
                    runs.append(
                        curves(train(run_dir=folder, threads=threads, quiet=True, **options))
                    )
            median = np.median([run["cvar"] for run in runs], 0)
            print(
                f"{arm}, lr {lr:g}: the median CVaR reaches {LEVEL} at iteration "
                f"{arrival(runs)[0]}. Its curve: {median.round().astype(int).tolist()}",
                flush=True,
            )


if __name__ == "__main__":
    tyro.cli(main)
