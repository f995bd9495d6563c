"""What the critic and the guide share: a small compiled network, and how an update is batched."""

from typing import Any, NamedTuple

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.policies import as_network, kernels, network


class UpdatePlan(NamedTuple):
    minibatches: kernels.Minibatches
    share: float  # Of one row in its minibatch's loss, over all ranks.
    lr: float


class ValueNetwork:
    """It has two outputs, which start at zero."""

    def __init__(self, inputs: int, ranks: Ranks) -> None:
        self._layers = network(inputs, constants.CRITIC_HIDDEN, 2, output_gain=0)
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
