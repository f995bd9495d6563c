"""A hash of each episode's observations and rewards, which shows those that repeat exactly."""

from functools import cache

import numpy as np

_NEXT_STEP = np.uint64(0x9E3779B97F4A7C15)


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(count).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def extended(fingerprints: np.ndarray, *values: np.ndarray) -> np.ndarray:
    """With more of each episode. Each array has a row for each."""
    for rows in values:
        words = np.ascontiguousarray(rows).reshape(len(rows), -1).view(f"u{min(rows.itemsize, 4)}")
        fingerprints = (fingerprints + words @ _multipliers(words.shape[1])) * _NEXT_STEP
    return fingerprints
