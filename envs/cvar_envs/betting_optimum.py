"""The betting game's best CVaR over all policies, by dynamic programming.

CVaR = max over c of c + E[min(R - c, 0)] / alpha. For a fixed cap c, the best policy maximises an
ordinary expectation (Bäuerle and Ott, 2011), so only the search over c remains.
"""

import heapq
from typing import NamedTuple

import numpy as np

from cvar_envs.betting import _ACTIONS, _ROUNDS, _START, _check_probability, _stakes


class BettingOptimum(NamedTuple):
    """The best CVaR, and the cap that attains it: the best policy's VaR."""

    cvar: float
    cap: float


def _game_graph(rounds: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted final returns, and per round each (win or loss, action, wealth)'s successor."""
    wealth, successors = np.array([_START]), []
    for _ in range(rounds):
        # Every wealth is a dyadic fraction, exact in float64. At 0 and 256 every stake is zero.
        stakes = _stakes(wealth, np.arange(_ACTIONS)[:, None])
        wealth, index = np.unique([wealth + stakes, wealth - stakes], return_inverse=True)
        successors.append(index.reshape(2, *stakes.shape))
    return wealth - _START, successors


def betting_optimum(
    alpha: float, win_probability: float = 0.8, *, rounds: int = _ROUNDS
) -> BettingOptimum:
    """The exact optimum of `CVaR/Betting-v0`.

    >>> round(betting_optimum(0.2).cvar, 2)
    6.89
    """
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be in (0, 1], got {alpha}")
    _check_probability(win_probability)
    caps, successors = _game_graph(rounds)  # The best cap is a return that can occur.
    values: dict[int, float] = {}

    def value(at: int) -> float:
        if at not in values:
            shortfall = np.minimum(caps - caps[at], 0)
            for won, lost in reversed(successors):
                outcomes = (
                    win_probability * shortfall[won] + (1 - win_probability) * shortfall[lost]
                )
                shortfall = outcomes.max(axis=0)
            values[at] = float(caps[at] + shortfall[0] / alpha)
        return values[at]

    def entry(low: int, high: int) -> tuple[float, int, int]:
        # The value's slope lies in [1 - 1 / alpha, 1], which bounds it between two caps.
        bound = (1 - alpha) * (value(low) + caps[high] - caps[low]) + alpha * value(high)
        return -bound, low, high

    queue = [entry(0, len(caps) - 1)]
    best = max(values, key=value)
    while queue and -queue[0][0] > value(best) + 1e-9:
        _, low, high = heapq.heappop(queue)
        if high - low > 1:
            middle = (low + high) // 2
            best = max(best, middle, key=value)
            heapq.heappush(queue, entry(low, middle))
            heapq.heappush(queue, entry(middle, high))
    return BettingOptimum(value(best), float(caps[best]))
