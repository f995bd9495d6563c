"""The loops over a rollout's arrays that NumPy is slow at."""

import numpy as np

from torch_cvar.policies.kernels._jit import kernel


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
def decayed_sums(errors: np.ndarray, decays: np.ndarray) -> np.ndarray:
    """The recursion of Schulman et al.'s GAE: `sums[i] = errors[i] + decays[i] * sums[i + 1]`."""
    sums = errors.copy()
    for i in range(len(sums) - 2, -1, -1):
        sums[i] += decays[i] * sums[i + 1]
    return sums
