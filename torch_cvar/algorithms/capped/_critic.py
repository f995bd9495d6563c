"""The critic of the capped objective.

Its network gives the centre and the log-width of the return to come. The value of a state is the
expected utility under a logistic distribution with those. So the critic knows from the start that
a reward lowers the budget, and what it learns at one cap carries over to the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._lambda import AdaptiveLambda
from torch_cvar.algorithms.capped._networks import RunningSize, UpdatePlan, ValueNetwork
from torch_cvar.algorithms.capped._rows import Corrections
from torch_cvar.policies import kernels

_FIRST_LOG_WIDTH, _MOST_LOG_WIDTH, _LEAST_WIDTH = -1.5, 5.0, 1e-5
_MOST_GAP = 30.0  # In widths. The chance of a shortfall never rounds to zero.
_LEAST_SIZE = 1e-12  # Of the advantages. Those of a single step have none, once they are centred.


class Utility(NamedTuple):
    """Of a return's excess over the cap. Under the cap, its slope is 1."""

    upper_slope: float  # 0 for the CVaR, and 1 for the mean.

    def __call__(self, excess: np.ndarray) -> np.ndarray:
        return np.minimum(excess, 0) + self.upper_slope * np.maximum(excess, 0)


@kernels.kernel
def _value(output: np.ndarray, budget: float, utility: Utility) -> tuple[float, float, float]:
    """The expected utility, and its slopes in the centre and the log-width."""
    own = math.exp(np.float32(2 * (min(output[1], _MOST_LOG_WIDTH) + _FIRST_LOG_WIDTH)))
    width = math.sqrt(own + _LEAST_WIDTH**2)
    gap = (budget - output[0]) / width
    odds = math.exp(-min(abs(gap), _MOST_GAP))
    depth, chance = max(gap, 0) + math.log1p(odds), (1 if gap > 0 else odds) / (1 + odds)
    upper, rest = utility.upper_slope, 1 - utility.upper_slope
    value = -width * (upper * gap + rest * depth)
    return (
        value,
        upper + rest * chance,
        rest * (max(gap, -_MOST_GAP) * chance - depth) * own / width,
    )


@kernels.kernel
def values_and_slopes(outputs: np.ndarray, budgets: np.ndarray, utility: Utility) -> np.ndarray:
    """(2, rows). A slope is what one more unit of reward would add to the value."""
    result = np.empty((2, len(outputs)))
    for i in range(len(outputs)):
        result[0, i], result[1, i], _ = _value(outputs[i], budgets[i], utility)
    return result


@kernels.kernel
def fit_values(
    network: kernels.Network,
    adam: kernels.Adam,
    batches: kernels.Minibatches,
    lr: float,
    apply: bool,
    shares: np.ndarray,
    states: np.ndarray,
    budgets: np.ndarray,
    targets: np.ndarray,
    utility: Utility,
) -> float:
    """For `ValueNetwork.fit`: the gradient of the squared error, over the value's slope.

    The plain gradient vanishes where the critic is sure that there will be no shortfall, however
    wrong that is. This one is the error itself, as in logistic regression.
    """
    edges, norm = batches.edges, 0.0
    work = kernels.workspace(network, edges[1] - edges[0] + 1)
    for index in range(len(edges) - 1):
        rows = batches.rows[edges[index] : edges[index + 1]]
        outputs = kernels.forward(network, states, rows, work)
        for i, row in enumerate(rows):
            value, by_centre, by_width = _value(outputs[i], budgets[row], utility)
            error = shares[row] * (value - targets[row])
            outputs[i, 0], outputs[i, 1] = error, error * by_width / by_centre
        kernels.backward(network, adam.gradient, len(rows), work)
        norm = kernels.adam_step(network.weights, adam, lr) if apply else 0.0
        if not math.isfinite(norm):
            break
    return norm


class CriticRows(NamedTuple):
    inputs: np.ndarray
    budgets: np.ndarray
    utility: Utility
    values: np.ndarray
    td_errors: np.ndarray
    scales: np.ndarray  # Of the errors, up to a common factor.


class Learned(NamedTuple):
    raw: np.ndarray  # The advantages, in the critic's unit.
    advantages: np.ndarray  # Weighted, centred, and divided by the scales and by `size`.
    size: float
    errors: np.ndarray  # Of the values, divided by the scales.


class Critic:
    """The network, with the running figures that its advantages need."""

    def __init__(self, network: ValueNetwork, ranks: Ranks, *, of_a_cost: bool = False) -> None:
        self._ranks, self._network = ranks, network
        self._size, self.gae_lambda = RunningSize(ranks), AdaptiveLambda(ranks, of_a_cost=of_a_cost)

    def values(self, inputs: np.ndarray, budgets: np.ndarray, utility: Utility) -> np.ndarray:
        """As `values_and_slopes`."""
        return values_and_slopes(self._network(inputs), budgets, utility)

    def learn(
        self,
        rows: CriticRows,
        corrections: Corrections,
        valued: Corrections,
        plan: UpdatePlan,
        gae_lambda: float | None,
    ) -> Learned:
        """`valued` are the corrections toward the policy whose value it learns."""
        inputs, budgets, utility, values, td_errors, scales = rows
        weights, default = (
            corrections.weights,
            self.gae_lambda.update(td_errors / scales, corrections),
        )
        raw = corrections.advantages(td_errors, default if gae_lambda is None else gae_lambda)
        advantages = weights * (raw / scales - self._ranks.mean(raw / scales, weights))
        size = self._size.update(advantages[corrections.valid]).item()
        targets = values + valued.advantages(td_errors, constants.LAMBDAS[1])
        precisions = constants.LOSS_SCALE * valued.weights / (scales * max(size, _LEAST_SIZE))
        self._network.fit(fit_values, plan, precisions, inputs, budgets, targets, utility)
        return Learned(raw, advantages / size, size, (targets - values) / scales)

    def parts(self) -> dict[str, Any]:
        """Each has a state to store."""
        return {"critic": self._network, "size": self._size, "lambda": self.gae_lambda}
