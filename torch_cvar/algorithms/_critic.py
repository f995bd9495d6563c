"""The critic of the capped objective, and generalised advantage estimation."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cvar.algorithms._backprop import Backprop
from torch_cvar.algorithms._cap_search import sigmoid, softplus
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.policies import network

_HIDDEN = 64, 64
_UNIT_RATE = 0.1
_LOG_WIDTH, _MOST_LOG_WIDTH = -1.5, 5.0  # The first is where it starts.
_LEAST_MISS = 0.01  # In spreads of the return: errors of the shortfall under this count for little.


def generalized_advantages(
    rewards: np.ndarray, values: np.ndarray, ended: np.ndarray, discount: Any, decay: Any
) -> np.ndarray:
    """Schulman et al.'s GAE, over the first axis. `values` has one more step than the others.

    `decay` may have an entry for each step, which then holds the next one's likelihood ratio too.
    """
    going = discount * ~ended
    advantages, carried = rewards + going * values[1:] - values[:-1], going * decay
    for step in reversed(range(len(advantages) - 1)):
        advantages[step] += carried[step] * advantages[step + 1]
    return advantages


class Lesson(NamedTuple):
    """One row per step, in the network's own units."""

    states: np.ndarray
    budgets: np.ndarray
    targets: np.ndarray  # (steps, 3)
    softness: float
    miss: float  # The unit of the shortfall's error. It is infinite while there is no cap.
    weights: np.ndarray | None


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
        self._network = Backprop(self._layers, ranks)
        self._shift, self._scale = np.zeros(2), np.zeros(2)  # Zero until there is any reward.

    def values(self, states: np.ndarray, budgets: np.ndarray, softness: float) -> np.ndarray:
        """(steps, 3), in the rewards' units. A budget is the cap less the return so far."""
        outputs = self._network.forward(states).astype(np.float64)
        plain, unit = outputs[:2].T * self._scale + self._shift, self._scale[1]
        if not softness:
            return np.c_[plain, np.zeros(len(plain))]
        if not unit:
            return np.c_[plain, -softness * softplus(budgets / softness)]
        shortfall = _shortfall(outputs, (budgets - self._shift[1]) / unit, softness / unit)[0]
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
        arrays = (values.astype(np.float32) for values in (budgets, scaled))
        return Lesson(states, *arrays, float(softness / unit), float(miss), weights)  # type: ignore[call-arg]

    def learn(
        self, lesson: Lesson, rows: np.ndarray, share: float, lr: float, plain: float = 1
    ) -> None:
        """One step on the squared errors of some rows, each of which has this share of the loss.

        `plain` weighs the errors of the first two values.
        """
        outputs, targets = self._network.forward(lesson.states[rows]), lesson.targets[rows].T
        slopes = np.zeros_like(outputs)
        slopes[:2] = plain * share * (outputs[:2] - targets[:2])
        if lesson.softness:
            value, by_centre, by_width = _shortfall(outputs, lesson.budgets[rows], lesson.softness)
            error = (value - targets[2]) * (2 * share / lesson.miss**2)
            slopes[2], slopes[3] = error * by_centre, error * by_width
        if lesson.weights is not None:
            slopes *= lesson.weights[rows]
        self._network.backward(slopes)
        self._network.descent.step(lr)

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": {name: value.clone() for name, value in self._layers.state_dict().items()},
            "descent": self._network.descent.state_dict(),
            "units": torch.tensor(np.array([self._shift, self._scale])),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["network"])
        self._network.descent.load_state_dict(state["descent"])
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


def _shortfall(outputs: np.ndarray, budgets: np.ndarray, softness: float) -> tuple[np.ndarray, ...]:
    """The expected soft shortfall, and its slopes in the centre and the log-width."""
    own = np.exp(2 * (np.minimum(outputs[3], _MOST_LOG_WIDTH) + _LOG_WIDTH))
    width = np.sqrt(own + (softness**2 + 1e-12))
    gap = (budgets - outputs[2]) / width
    depth, chance = softplus(gap), sigmoid(gap)
    return -width * depth, chance, (gap * chance - depth) * own / width
