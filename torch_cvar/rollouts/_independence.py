"""Whether episodes that were played at the same time share their random numbers."""

import math

import numpy as np

_MOST_BLOCKS, _MOST_COPIES = 128, 32  # The test reads no more than these.
_SHUFFLES = 5000


def copies_move_together(returns: np.ndarray, size: int) -> bool:
    """Whether blocks of this size differ by more than independent episodes could make them.

    The statistic is Kruskal and Wallis's. Rare outcomes upset its chi-squared distribution, so a
    large value must also beat every one of 5,000 shuffles.
    """
    count = min(len(returns) // size, _MOST_BLOCKS)
    table = returns[: count * size].reshape(count, size)[:, :_MOST_COPIES]
    if min(table.shape) < 2 or np.ptp(table) <= 1e-9 * np.abs(table).max():
        return False
    ordered = np.sort(table, None)
    ranks = ordered.searchsorted(table) + ordered.searchsorted(table, "right")
    scores = (ranks - ranks.mean()) / ranks.std()

    def spread(values: np.ndarray) -> float:
        return np.square(values.reshape(table.shape).sum(1)).sum() / table.shape[1]

    found, random = spread(scores), np.random.default_rng(0)
    if found < count + 6 * math.sqrt(2 * count) + 12:  # Once in a million, by chi-squared.
        return False
    return all(spread(random.permutation(scores.ravel())) < found - 1e-6 for _ in range(_SHUFFLES))
