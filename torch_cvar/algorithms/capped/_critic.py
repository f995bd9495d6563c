"""The critic of the capped objective."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_cvar.compiled as compiled
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.algorithms.capped._cap_search import softplus
from torch_cvar.policies import network
from torch_cvar.sampling import as_network

_HIDDEN = 64, 64
_UNIT_RATE = 0.1
_LOG_WIDTH, _MOST_LOG_WIDTH = -1.5, 5.0  # The first is where it starts.
_LEAST_MISS = 0.01  # In spreads of the return: errors of the shortfall under this count for little.


class Lesson(NamedTuple):
    """One row per step, in the network's own units."""

    states: np.ndarray
    budgets: np.ndarray
    targets: np.ndarray  # (steps, 3)
    softness: float
    miss: float  # The unit of the shortfall's error. It is infinite while there is no cap.
    weights: np.ndarray  # Empty, without importance sampling.


class Critic:
    """Three values of a state: the discounted return to come, the whole of it, and the shortfall.

    For the last, the network gives the centre and width of the return to come, and the value is
    the expected shortfall of a logistic distribution with those. So the critic knows from the
    start that a reward lowers the budget, and it is not outdated when the cap moves.

    The outputs are in units that follow the targets, with the values preserved as the units change
    (van Hasselt et al., "Learning values across many orders of magnitude", 2016).
    """

    def __init__(self, inputs: int, ranks: Ranks) -> None:
        self._layers, self._ranks = network(inputs, _HIDDEN, 4, output_gain=0), ranks
        self._layers.load_state_dict(ranks.from_first(self._layers.state_dict))
        params, layout = as_network(self._layers, [])
        self._descent = FlatAdam(params, ranks)
        self._trainer = self._descent.trainer(layout)
        self._shift, self._scale = np.zeros(2), np.zeros(2)  # Zero until there is any reward.

    def values(self, states: np.ndarray, budgets: np.ndarray, softness: float) -> np.ndarray:
        """(steps, 3), in the rewards' units. A budget is the cap less the return so far."""
        outputs = compiled.predict(self._trainer.network, states)
        plain, unit = outputs[:, :2] * self._scale + self._shift, self._scale[1]
        if not softness:
            return np.c_[plain, np.zeros(len(plain))]
        if not unit:
            return np.c_[plain, -softness * softplus(budgets / softness)]
        shortfall = _shortfalls(outputs, (budgets - self._shift[1]) / unit, softness / unit)
        return np.c_[plain, shortfall * unit]

    def lesson(
        self,
        states: np.ndarray,
        budgets: np.ndarray,
        targets: np.ndarray,
        softness: float,
        spread: float,
        weights: np.ndarray | None = None,
    ) -> Lesson | None:
        """Take up the targets' units, and put a batch into them. None has nothing to teach."""
        mean = self._ranks.mean(targets, weights)
        variance = self._ranks.mean((targets - mean) ** 2, weights)
        if weights is not None:  # A disaster that is common but light makes little noise.
            variance[2] = self._ranks.mean((weights * (targets[:, 2] - mean[2])) ** 2)
        self._change_units(mean[:2], variance[:2])
        if not self._scale.all():
            return None
        unit = self._scale[1]
        scaled = (targets - [*self._shift, 0]) / [*self._scale, unit]
        miss = max(variance[2] ** 0.5, _LEAST_MISS * spread) / unit if softness else math.inf
        budgets = (budgets - self._shift[1]) / unit
        states, budgets, scaled = (
            np.ascontiguousarray(x, np.float32) for x in (states, budgets, scaled)
        )
        weights = np.zeros(0) if weights is None else weights
        return Lesson(states, budgets, scaled, float(softness / unit), float(miss), weights)

    def learn(
        self,
        lesson: Lesson,
        batches: compiled.Minibatches,
        share: float,
        lr: float,
        plain: float = 1,
    ) -> None:
        """Step on each minibatch's squared errors, of which a row has this share.

        `plain` weighs the errors of the first two values.
        """
        self._trainer.run(_fit, batches, lr, lesson, float(share), float(plain))

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": {name: value.clone() for name, value in self._layers.state_dict().items()},
            "descent": self._descent.state_dict(),
            "units": torch.tensor(np.array([self._shift, self._scale])),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["network"])
        self._descent.load_state_dict(state["descent"])
        self._shift, self._scale = state["units"].cpu().numpy().copy()

    def _change_units(self, mean: np.ndarray, variance: np.ndarray) -> None:
        if not self._scale.all():  # The network still gives zeros.
            self._scale = np.sqrt(variance + 1e-4 * mean**2)
            self._shift = mean * self._scale.all()
            return
        gap, rate = mean - self._shift, _UNIT_RATE
        scale = np.sqrt((1 - rate) * (self._scale**2 + rate * gap**2) + rate * variance)
        shift = self._shift + rate * gap
        scale = np.maximum(scale, 1e-4 * np.abs(shift) + 1e-30)
        weight, bias = (part.detach().numpy() for part in self._layers[-1].parameters())
        ratio, moved = (self._scale / scale)[[0, 1, 1]], ((self._shift - shift) / scale)[[0, 1, 1]]
        weight[:3] *= ratio[:, None]
        bias[:3] = bias[:3] * ratio + moved
        bias[3] += math.log(ratio[1])
        self._shift, self._scale = shift, scale


@compiled.kernel
def _shortfall(output: np.ndarray, budget: float, softness: float) -> tuple[float, float, float]:
    """The expected soft shortfall, and its slopes in the centre and the log-width."""
    own = math.exp(np.float32(2 * (min(output[3], _MOST_LOG_WIDTH) + _LOG_WIDTH)))
    width = math.sqrt(own + (softness**2 + 1e-12))
    gap = (budget - output[2]) / width
    odds = math.exp(np.float32(-abs(gap)))
    depth, chance = max(gap, 0) + math.log1p(odds), (1 if gap > 0 else odds) / (1 + odds)
    return -width * depth, chance, (gap * chance - depth) * own / width


@compiled.kernel
def _shortfalls(outputs: np.ndarray, budgets: np.ndarray, softness: float) -> np.ndarray:
    values = np.empty(len(outputs))
    for i in range(len(outputs)):
        values[i] = _shortfall(outputs[i], budgets[i], softness)[0]
    return values


@compiled.kernel
def _fit(
    network: compiled.Network,
    adam: compiled.Adam,
    batches: compiled.Minibatches,
    lr: float,
    apply: bool,
    lesson: Lesson,
    share: float,
    plain: float,
) -> float:
    edges, norm = batches.edges, 0.0
    work = compiled.workspace(network, edges[1] - edges[0] + 1)
    for index in range(len(edges) - 1):
        rows = batches.rows[edges[index] : edges[index + 1]]
        outputs = compiled.forward(network, lesson.states, rows, work)
        for i, row in enumerate(rows):
            weight = share * (lesson.weights[row] if len(lesson.weights) else 1.0)
            value, by_centre, by_width = _shortfall(
                outputs[i], lesson.budgets[row], lesson.softness
            )
            error = 2 * weight * (value - lesson.targets[row, 2]) / lesson.miss**2
            outputs[i, 2], outputs[i, 3] = error * by_centre, error * by_width
            for j in range(2):
                outputs[i, j] = plain * weight * (outputs[i, j] - lesson.targets[row, j])
        compiled.backward(network, adam.gradient, len(rows), work)
        norm = compiled.adam_step(network.weights, adam, lr) if apply else 0.0
        if not math.isfinite(norm):
            break
    return norm
