"""What steers the start of a run: the discounted reward, and the novelty of each state.

The tail alone rewards standing still, and has no slope until a sparse goal is mostly reached.
"""

from typing import Any

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._networks import (
    RunningSize,
    UpdatePlan,
    ValueNetwork,
    least_squares,
)
from torch_cvar.algorithms.capped._rows import Corrections, Rows, next_rows


class Guide:
    """An ordinary discounted critic of both signals."""

    def __init__(self, features: int, network: ValueNetwork, ranks: Ranks) -> None:
        """Its first `features` inputs describe the observation, and only they can be novel."""
        self._features, self._ranks, self._network = features, ranks, network
        self._signal_size, self._advantage_size = RunningSize(ranks), RunningSize(ranks)

    def update(
        self,
        rows: Rows,
        rewards: np.ndarray,
        states: np.ndarray,
        corrections: Corrections,
        mean_length: float,
        plan: UpdatePlan,
    ) -> np.ndarray:
        """Train, and give (rows, 2) weighted advantages of unit size: of reward, and of novelty."""
        valid, weights = rows.valid, corrections.weights[:, None]
        novelty = self._novelty(states[:, : self._features], valid)
        novelty = next_rows(novelty - self._ranks.mean(novelty[valid])) * ~rows.ended
        signals = np.stack([rewards, novelty], 1) * valid[:, None]
        # A sum of n signals grows as n if they are steady, and as its root if they are noise.
        growth = min(mean_length, 1 / (1 - constants.DISCOUNT)) ** 0.75
        signals /= growth * self._signal_size.update((signals * np.sqrt(weights))[valid])
        values = self._network(states).astype(np.float64)
        td_errors = signals + constants.DISCOUNT * ~rows.ended[:, None] * next_rows(values) - values
        discounted_lambda = constants.DISCOUNT * constants.LAMBDAS[1]
        advantages = np.stack(
            [corrections.advantages(column, discounted_lambda) for column in td_errors.T], 1
        )
        self._network.fit(least_squares, plan, corrections.weights, states, values + advantages)
        advantages = weights * (advantages - self._ranks.mean(advantages, corrections.weights))
        return advantages / self._advantage_size.update(advantages[valid])

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])

    def _parts(self) -> dict[str, Any]:
        sizes = {"signal_size": self._signal_size, "advantage_size": self._advantage_size}
        return {"network": self._network} | sizes

    def _novelty(self, features: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The distance from the batch's mean, with each feature in units of its own spread.

        For a one-hot state, that is the classic bonus of one over the root of its count.
        """
        squares = np.square(features - self._ranks.mean(features[valid]).astype(np.float32))
        variances = self._ranks.mean(squares[valid])
        precisions = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 1e-12)
        return np.sqrt(squares @ precisions.astype(np.float32))
