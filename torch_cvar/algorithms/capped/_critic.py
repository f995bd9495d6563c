"""The critic of the capped objective.

Its network gives the centre and the log-width of the return to come. The value of a state is the
expected utility under a logistic distribution with those. So the critic knows from the start that
a reward lowers the budget, and what it learns at one cap carries over to the others.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_cvar.policies import kernels

_FIRST_LOG_WIDTH, _MOST_LOG_WIDTH, _LEAST_WIDTH = -1.5, 5.0, 1e-5
_MOST_GAP = 30.0  # In widths. The chance of a shortfall never rounds to zero.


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
