"""The peak memory of a process that takes one Tetris gradient, on Linux."""

import multiprocessing
import resource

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


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CASES:
            print(f"{case:50}{pool.apply(peak_megabytes, [case]):6.0f} MB")
