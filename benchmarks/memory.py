"""The peak memory of a process that takes one Tetris gradient, on Linux."""

import multiprocessing
import resource

import tyro
from suite.tables import figure, show
from tetris_speed import rollouts

from torch_cvar import LinearSoftmaxPolicy, MLPSoftmaxPolicy

CASES = {
    "linear, 1,000 games": (LinearSoftmaxPolicy, 1000, True),
    "linear, 10,000 games": (LinearSoftmaxPolicy, 10_000, True),
    "MLP, 1,000 games": (MLPSoftmaxPolicy, 1000, True),
    "MLP through the vector environment, 1,000 games": (MLPSoftmaxPolicy, 1000, False),
}


def peak_megabytes(name: str) -> float:
    policy, games, compiled = CASES[name]
    rollouts(policy(8), games, backward=True, compiled=compiled)()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(save: bool = False) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = {case: pool.apply(peak_megabytes, [case]) for case in CASES}
    show("memory", [{"policy": k, "MB": figure(v, ".0f")} for k, v in peaks.items()], save=save)


if __name__ == "__main__":
    tyro.cli(main)
