"""A hash of each episode's observations and rewards, which shows those that repeat exactly."""

from functools import cache

import numpy as np

_NEXT_STEP = np.uint64(0x9E3779B97F4A7C15)
_ROUNDING = 1e-5  # Of the returns' range.


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(count).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def extended(fingerprints: np.ndarray, *values: np.ndarray) -> np.ndarray:
    """With more of each episode. Each array has a row for each."""
    for rows in values:
        words = np.ascontiguousarray(rows).reshape(len(rows), -1).view(f"u{min(rows.itemsize, 4)}")
        fingerprints = (fingerprints + words @ _multipliers(words.shape[1])) * _NEXT_STEP
    return fingerprints


def despite_rounding(
    fingerprints: np.ndarray, starts: np.ndarray, returns: np.ndarray
) -> np.ndarray:
    """Episodes from one start become the same, if only rounding tells their returns apart.

    A network's last digits can depend on an episode's place in a batch.
    """
    labels = np.unique(starts, return_inverse=True)[1]
    lowest, highest = np.full(len(starts), np.inf), np.full(len(starts), -np.inf)
    np.minimum.at(lowest, labels, returns)
    np.maximum.at(highest, labels, returns)
    spread = (highest - lowest)[labels]
    return np.where((spread > 0) & (spread <= _ROUNDING * np.ptp(returns)), starts, fingerprints)
