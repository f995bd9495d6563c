"""What the critic and the guide share: a small compiled network, and how an update is batched."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.policies import Memory, as_network, kernels, network, widen_for_summary


class UpdatePlan(NamedTuple):
    minibatches: kernels.Minibatches
    share: float  # Of one row in its minibatch's loss, over all ranks.
    lr: float


class ValueNetwork:
    """Its outputs start at zero."""

    def __init__(
        self,
        inputs: int,
        ranks: Ranks,
        memory: Memory | None = None,
        outputs: int = 2,
        *,
        as_test: bool = False,
    ) -> None:
        """`as_test` starts the summary's weights at zero, to compare with a network without it."""
        self._layers = network(inputs, constants.CRITIC_HIDDEN, outputs, output_gain=0)
        widen_for_summary([self._layers[0]], memory)
        if memory and as_test:
            self._layers[0].get_parameter("weight").data[:, memory.columns] = 0
        self._layers.load_state_dict(ranks.from_first(self._layers.state_dict))
        params, layout = as_network(self._layers, [])
        self._adam = FlatAdam(params, ranks)
        self._trainer = self._adam.trainer(layout)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return kernels.predict(self._trainer.network, states)

    def fit(self, kernel: Any, plan: UpdatePlan, weights: np.ndarray, *data: Any) -> None:
        """`kernel` is as for `Trainer.run`. It gets each row's share of the loss, then `data`."""
        self._trainer.run(kernel, plan.minibatches, plan.lr, plan.share * weights, *data)

    def state_dict(self) -> dict[str, Any]:
        weights = {name: value.clone() for name, value in self._layers.state_dict().items()}
        return {"network": weights, "adam": self._adam.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._layers.load_state_dict(state["network"])
        self._adam.load_state_dict(state["adam"])


@kernels.kernel
def least_squares(
    network: kernels.Network,
    adam: kernels.Adam,
    batches: kernels.Minibatches,
    lr: float,
    apply: bool,
    shares: np.ndarray,
    states: np.ndarray,
    targets: np.ndarray,
) -> float:
    """For `ValueNetwork.fit`: half the squared error of each output."""
    edges, norm = batches.edges, 0.0
    work = kernels.workspace(network, edges[1] - edges[0] + 1)
    for index in range(len(edges) - 1):
        rows = batches.rows[edges[index] : edges[index + 1]]
        outputs = kernels.forward(network, states, rows, work)
        for i, row in enumerate(rows):
            for j in range(targets.shape[1]):
                outputs[i, j] = shares[row] * (outputs[i, j] - targets[row, j])
        kernels.backward(network, adam.gradient, len(rows), work)
        norm = kernels.adam_step(network.weights, adam, lr) if apply else 0.0
        if not math.isfinite(norm):
            break
    return norm


class RunningSize:
    """The root mean square of a signal over the latest batches, column by column."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._square = ranks, np.zeros(())

    def update(self, values: np.ndarray) -> np.ndarray:
        """A batch's own size would not do: it would shrink the batches that hold a disaster."""
        now, before = self._ranks.mean(values**2), self._square
        self._square = np.where(before > 0, before + constants.AVERAGING_RATE * (now - before), now)
        return np.sqrt(self._square) + 1e-100

    def state_dict(self) -> dict[str, Any]:
        return {"square": self._square.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._square = np.array(state["square"])
