"""What the update rules share.

The loop calls a rule's `step(iteration, progress)` for a `Report`, and saves its `state_dict`.
`iteration` counts from 0, and `progress` runs from 0 to 1 after the warm start.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torch_cvar.interface import derived_seed


class Purpose(IntEnum):
    """Every random number of a run comes from (seed, purpose, iteration), so none is stored."""

    WEIGHTS = 0
    EPISODES = 1
    UPDATE = 2
    PILOT = 3
    EVALUATION = 4
    FINAL = 5
    LENGTHS = 6


def seed_for(seed: int, purpose: Purpose, iteration: int = 0) -> int:
    return derived_seed(seed, purpose, iteration)


class Report(NamedTuple):
    """One iteration, over all ranks."""

    env_steps: int
    returns: Tensor
    scalars: dict[str, float]
    weights: Any = None  # Of the returns, under importance sampling.


def step_size(lr: float, schedule: str, step: int, progress: float) -> float:
    return lr * {"constant": 1, "linear": 1 - progress, "harmonic": 1 / (step + 1)}[schedule]
