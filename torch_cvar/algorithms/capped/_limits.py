"""The critics of the costs under limits, and their part in the advantages."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torch_cvar._costs import Cost
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._critic import Critic, CriticRows, Utility
from torch_cvar.algorithms.capped._networks import RunningSize, UpdatePlan, ValueNetwork
from torch_cvar.algorithms.capped._rows import LOG_WEIGHT_LIMITS, Corrections, Rows, next_rows
from torch_cvar.algorithms.capped._terms import Terms
from torch_cvar.policies import INPUT_LIMIT, INPUTS_OF_A_LIMIT, EpisodeState
from torch_cvar.rollouts import Rollout

# Given features and states: what the critics see, and the objective's value in the return's unit.
Valuer = Callable[[np.ndarray, EpisodeState], tuple[np.ndarray, np.ndarray]]


class Limits:
    """A cost is a return with its sign changed, so each has a critic like the return's.

    A price is in units of the return's critic, for each unit of the cost's.
    """

    def __init__(
        self, limits: Sequence[Cost], network: Callable[[], ValueNetwork], ranks: Ranks
    ) -> None:
        self._ranks, self._names, self.terms = ranks, [x.name for x in limits], Terms(limits, ranks)
        self._critics = [Critic(network(), ranks, of_a_cost=True) for _ in limits]
        self._utilities = [Utility(float(alpha == 1)) for alpha in self.terms.alphas]
        self._size, self._price_unit, self._price_scale = RunningSize(ranks), 0.0, 1.0

    def __len__(self) -> int:
        return len(self._names)

    def observe(self, rollout: Rollout, progress: float, return_unit: float) -> None:
        """`return_unit` is that of the return's critic, or zero until the returns have differed."""
        assert rollout.costs is not None
        # A policy that settles has less varied returns, which must not make its costs cheaper.
        self._price_unit = max(return_unit, constants.UNIT_DECAY * self._price_unit)
        self._price_scale = self._price_unit / return_unit if return_unit else 1.0
        ended, count = rollout.ended, len(self)
        logs = np.zeros(ended.sum()) if rollout.log_weights is None else rollout.log_weights[ended]
        weights = np.exp(logs.clip(*LOG_WEIGHT_LIMITS))[:, None].repeat(count, 1)
        costs, caps = rollout.finished().costs[:, :count], rollout.signals["terms"][ended][:, 0]
        own = np.stack([costs, caps, weights], 1), rollout.costs.min((0, 1))[:count]
        finished, lowest = zip(*self._ranks.all_of(own), strict=True)
        steps = rollout.states[:-1][rollout.valid]
        self.terms.update(steps, np.min(lowest, 0), np.concatenate(finished), progress)

    def priced(
        self,
        advantages: np.ndarray,
        units: np.ndarray | None,
        rows: Rows,
        inputs: np.ndarray,
        corrections: Corrections,
        plan: UpdatePlan,
    ) -> np.ndarray:
        """Train the critics, and take the price of the excess costs off the return's advantages.

        `units` says what one of those is worth at each row, once the returns have differed. The sum
        is scaled to each row's noise, or the rows that are over their cap would drown the rest.
        """
        prices, weights = self._price_scale * np.exp(rows.terms[:, 1]).T, corrections.weights
        parts = [self._learn(at, rows, inputs, corrections, plan) for at in range(len(self))]
        gains, noises = np.swapaxes(parts, 0, 1) * prices
        if units is None:
            units = np.full(len(inputs), self._ranks.mean(noises.sum(0), weights) + 1e-100)
        total = (units * advantages + weights * gains.sum(0)) / np.sqrt(
            units**2 + (noises**2).sum(0)
        )
        total -= weights * self._ranks.mean(total[rows.valid])
        return total / self._size.update(total[rows.valid])

    def choose_caps(
        self,
        features: np.ndarray,
        state: EpisodeState,
        weights: np.ndarray,
        value: Valuer,
        rate: float,
    ) -> None:
        """Move each toward the one with the best Lagrangian, by the critics at first states."""
        terms, scale = self.terms, self.terms.scale
        prices, best = self._price_scale * np.exp(terms.best[1]), terms.best.copy()
        for column in np.flatnonzero(scale.is_tail * terms.widths).tolist():
            caps = terms.candidates(column)
            pairs = np.arange(len(features)).repeat(len(caps))
            tried = np.tile(terms.best, (len(pairs), 1, 1))
            tried[:, 0, column] = np.tile(caps, len(features))
            shown, progress = features[pairs], state[pairs].values
            own = np.hstack(scale.inputs(tried, progress)).clip(-INPUT_LIMIT, INPUT_LIMIT)
            shown[:, -INPUTS_OF_A_LIMIT * len(self) :] = own
            inputs, worth = value(shown, state[pairs])
            budgets = -scale.budgets(tried[:, 0], progress)[1]
            for at, critic in enumerate(self._critics):
                worth += (
                    prices[at]
                    * critic.values(inputs, budgets[:, at].copy(), self._utilities[at])[0]
                )
            worth = self._ranks.mean(worth.reshape(-1, len(caps)), weights)
            worth -= prices[column] * terms.alphas[column] * caps / scale.unit[column]
            best[0, column] += rate * (caps[worth.argmax()] - best[0, column])
        terms.best = best

    def scalars(self) -> dict[str, float]:
        terms = self.terms
        figures = {"cap": terms.best[0], "price": np.exp(terms.best[1]), "excess": terms.excess}
        figures["lambda"] = np.array([critic.gae_lambda.value for critic in self._critics])
        return {
            f"{figure}/{name}": value
            for figure, values in figures.items()
            for name, value in zip(self._names, values.tolist(), strict=True)
        }

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"price_unit": self._price_unit}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self._price_unit = state["price_unit"]

    def _parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"terms": self.terms, "size": self._size}
        for at, critic in enumerate(self._critics):
            parts |= {f"{name} {at}": part for name, part in critic.parts().items()}
        return parts

    def _learn(
        self, at: int, rows: Rows, inputs: np.ndarray, corrections: Corrections, plan: UpdatePlan
    ) -> tuple[np.ndarray, np.ndarray]:
        """One cost's advantages in its critic's unit, and their usual size at each row."""
        scale, critic, utility = self.terms.scale, self._critics[at], self._utilities[at]
        left, budgets = (x[:, at] for x in scale.budgets(rows.terms[:, 0], rows.states))
        unspent = rows.terms[:, 0, at] - rows.state.costs[:, at]
        values, slopes = critic.values(inputs, budgets := -budgets, utility)
        # The critic values what is to come. Any excess so far is added to that.
        totals = values + (unspent - left) / scale.unit[at]
        later = next_rows(totals)
        later[rows.ended] = utility((unspent - rows.costs[:, at])[rows.ended] / scale.unit[at])
        scales = slopes + self.terms.alphas[at]
        seen = CriticRows(inputs, budgets, utility, values, later - totals, scales)
        learned = critic.learn(seen, corrections, corrections, plan, None)
        return learned.raw, scales * learned.size
