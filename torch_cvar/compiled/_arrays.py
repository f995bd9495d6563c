"""The loops over a rollout's arrays that NumPy is slow at."""

from typing import Any

import numpy as np

from torch_cvar.compiled._jit import kernel


@kernel
def standardize(
    rows: np.ndarray, extra: np.ndarray, shift: np.ndarray, gain: np.ndarray, limit: float
) -> np.ndarray:
    """`(hstack([rows, extra]) - shift) * gain` as float32, clipped to the limit. NaN stays."""
    width, top = rows.shape[1], np.float32(limit)
    inputs = np.empty((len(rows), len(shift)), np.float32)
    for i in range(len(rows)):
        for j in range(width):
            inputs[i, j] = np.float32(rows[i, j] - shift[j]) * gain[j]
        for j in range(width, len(shift)):
            inputs[i, j] = np.float32(extra[i, j - width] - shift[j]) * gain[j]
    flat = inputs.reshape(-1)
    for k in range(len(flat)):
        flat[k] = top if flat[k] > top else -top if flat[k] < -top else flat[k]
    return inputs


@kernel
def _accumulate(errors: np.ndarray, carried: np.ndarray) -> None:
    for step in range(len(errors) - 2, -1, -1):
        for k in range(errors.shape[1]):
            errors[step, k] += carried[step, k] * errors[step + 1, k]


def generalized_advantages(
    rewards: np.ndarray, values: np.ndarray, ended: np.ndarray, discount: Any, decay: Any
) -> np.ndarray:
    """Schulman et al.'s GAE, over the first axis. `values` has one more step than the others.

    `decay` may have an entry for each step, which then holds the next one's likelihood ratio too.
    """
    going = discount * ~ended
    advantages = np.ascontiguousarray(rewards + going * values[1:] - values[:-1], np.float64)
    carried = np.array(np.broadcast_to(going * decay, advantages.shape), np.float64, order="C")
    _accumulate(advantages.reshape(len(rewards), -1), carried.reshape(len(rewards), -1))
    return advantages
