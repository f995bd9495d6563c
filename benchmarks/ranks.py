"""Tetris training on two one-thread ranks, against one. Both play the same games."""

import statistics
import subprocess
import sys
import tempfile

from torch_cvar import Run

EPISODES, WARM_START, ITERATIONS = 1000, 40, 40


def episodes_per_second(ranks: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        launcher = f"-m torch.distributed.run --standalone --nproc-per-node {ranks}"
        command = (
            f"-m torch_cvar train --threads 1 --episodes {EPISODES} --warm-start {WARM_START} "
            f"--iterations {ITERATIONS} --eval-episodes 10 --final-episodes 10 --run-dir"
        )
        words = [sys.executable, *launcher.split(), *command.split(), folder]
        subprocess.run(words, check=True, capture_output=True)
        seconds = Run(folder).history["speed/seconds"][:, 1]
    return EPISODES * ITERATIONS / (seconds[-1] - seconds[WARM_START - 1]).item()


if __name__ == "__main__":
    rounds = [(episodes_per_second(1), episodes_per_second(2)) for _ in range(3)]
    one, two = map(statistics.median, zip(*rounds, strict=True))
    print(f"one rank: {one:,.0f} episodes/s; two: {two:,.0f}; ratio {two / one:.2f}")
