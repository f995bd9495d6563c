"""A decision problem as tables, and its best CVaR by dynamic programming."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np

END = -1  # The next state of a step that ends the episode.

# Given a state and an action, the chances, next states and rewards of its outcomes.
Outcomes = Callable[[int, int], Sequence[Any]]


class References(NamedTuple):
    """Two CVaRs. A policy's share of the possible gain is 0 at the first and 1 at the second."""

    best_mean: float | None  # None where the best-mean policy has about the best tail too.
    optimum: float

    def share(self, cvar: float) -> float:
        return (cvar - self.best_mean) / (self.optimum - self.best_mean)


@dataclass(frozen=True)
class Problem:
    """The outcomes of row `state * actions + action` lie from `offsets[row]` to the next offset.

    Attributes:
        starts: Each state's chance of being the first.
        final: What each state pays on top, if the episode reaches its horizon there.
        budgets: The least and greatest budget to solve for, and the step between them. The
            solution is exact if the rewards are multiples of the step, and otherwise interpolated.
    """

    actions: int
    horizon: int
    starts: np.ndarray
    final: np.ndarray
    offsets: np.ndarray
    chances: np.ndarray
    nexts: np.ndarray
    rewards: np.ndarray
    budgets: tuple[float, float, float]

    @classmethod
    def of(
        cls,
        outcomes: Outcomes,
        starts: Any,
        actions: int,
        horizon: int,
        budgets: tuple[float, float, float],
        final: Any = 0.0,
    ) -> "Problem":
        rows = []
        for state, action in np.ndindex(len(starts), actions):
            row = np.array(np.broadcast_arrays(*map(np.atleast_1d, outcomes(state, action))), float)
            row = row.reshape(3, -1)
            assert abs(row[0].sum() - 1) < 1e-6, f"the chances of {state, action} must add up to 1"
            rows.append(row[:, row[0] > 1e-12])
        offsets = np.cumsum([0, *(row.shape[1] for row in rows)])
        chances, nexts, rewards = np.ascontiguousarray(np.hstack(rows))
        tables = offsets, chances, nexts.astype(np.int64), rewards
        starts = np.asarray(starts, float) / np.sum(starts)
        return cls(actions, horizon, starts, final + 0 * starts, *tables, budgets)

    def best_mean_policy(self, fixed: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Its action at each (step, state), and its mean return. Or those of a `fixed` policy."""
        values, policy = self.final, np.zeros((self.horizon, len(self.starts)), np.int64)
        for step in reversed(range(self.horizon)):
            options = self.expected(self.rewards + np.append(values, 0)[self.nexts])
            options = options.reshape(-1, self.actions)
            policy[step] = options.argmax(1) if fixed is None else fixed[step]
            values = options[np.arange(len(options)), policy[step]]
        return policy, float(self.starts @ values)

    def cvar(self, alpha: float, policy: np.ndarray | None = None) -> float:
        """Of a policy over (step, state), or else the best of any policy.

        It is the largest `c + E[min(R - c, 0)] / alpha` over caps c.
        """
        caps, values = self.capped_values(policy)
        return float((caps + values / alpha).max())

    def capped_values(
        self, policy: np.ndarray | None = None, bonuses: Any = None, final_bonuses: Any = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The caps c, and for each the best `E[min(R - c, 0)]` plus the sum of the rows' bonuses.

        It comes from backward induction over the state and the budget: c less the return so far.
        """
        low, high, size = self.budgets
        budgets = size * np.arange(np.floor(low / size), np.ceil(high / size) + 1)
        values = np.minimum(np.append(self.final, 0)[:, None] - budgets, 0)
        values[:-1] += np.reshape(final_bonuses, (-1, 1))
        shifts, margin = self.rewards / size, int(np.abs(self.rewards).max() / size) + 2
        tables = self.offsets, self.chances, self.nexts, shifts
        bonuses = np.zeros(len(self.offsets) - 1) if bonuses is None else bonuses
        for step in reversed(range(self.horizon)):
            # Under the least budget nothing falls short. Over the greatest, everything does.
            padded = np.pad(values, [(0, 0), (margin, margin)], "edge")
            padded[:, -margin:] -= size * np.arange(1, margin + 1)
            fixed = np.full(len(self.starts), -1) if policy is None else policy[step]
            _back_up(padded, *tables, bonuses, fixed, values[:-1])
        return budgets, self.starts @ values[:-1]

    def best_means(self, alpha: float, bounds: np.ndarray) -> np.ndarray:
        """For each, the best mean of any policy whose CVaR is at least that, by duality."""
        rewards, duals = self.expected(self.rewards), []
        for multiplier in np.geomspace(1e-3, 300, 60):
            weight = alpha / multiplier
            caps, values = self.capped_values(None, weight * rewards, weight * self.final)
            duals.append(multiplier * (caps + values / alpha - bounds[:, None]))
        return np.min(duals, 0).max(1)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """For each row, from a value for each outcome."""
        return np.add.reduceat(self.chances * values, self.offsets[:-1])

    def references(self, alpha: float) -> References:
        return References(self.cvar(alpha, self.best_mean_policy()[0]), self.cvar(alpha))


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _back_up(
    later: np.ndarray,
    offsets: np.ndarray,
    chances: np.ndarray,
    nexts: np.ndarray,
    shifts: np.ndarray,
    bonuses: np.ndarray,
    fixed: np.ndarray,
    values: np.ndarray,
) -> None:
    (states, count), option = values.shape, np.empty(values.shape[1])
    actions, margin = (len(offsets) - 1) // states, (later.shape[1] - count) // 2
    for state in range(states):
        values[state] = -np.inf
        for action in range(actions):
            if fixed[state] >= 0 and fixed[state] != action:
                continue
            row = state * actions + action
            option[:] = bonuses[row]
            for at in range(offsets[row], offsets[row + 1]):
                start = int(np.floor(margin - shifts[at]))
                upper = chances[at] * (margin - shifts[at] - start)
                lower, source = chances[at] - upper, later[nexts[at], start:]
                for budget in range(count):
                    option[budget] += lower * source[budget] + upper * source[budget + 1]
            for budget in range(count):
                values[state, budget] = max(values[state, budget], option[budget])
