"""Running a kernel over an update's minibatches, in one process or in several."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_cvar.policies.kernels._adam import Adam, adam_step
from torch_cvar.policies.kernels._jit import one_thread
from torch_cvar.policies.kernels._networks import Network


class Minibatches(NamedTuple):
    """Minibatch i is `rows[edges[i] : edges[i + 1]]`."""

    rows: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, orders: list[np.ndarray], parts: int) -> "Minibatches":
        """Each order of the rows is an epoch of this many near-equal minibatches."""
        edges = np.arange(len(orders) * parts + 1) * len(orders[0]) // parts
        return cls(np.concatenate(orders), edges)


class Trainer(NamedTuple):
    """A network with its optimizer. `share_gradient` sums the gradient over processes, in place."""

    network: Network
    adam: Adam
    share_gradient: Callable[[], None] | None

    def run(self, train: Any, minibatches: Minibatches, lr: float, *data: Any) -> float:
        """Take a step on each minibatch, and give the last gradient's norm.

        `train(network, adam, minibatches, lr, apply, *data)` is a kernel that gives that norm. If
        `apply` is false, it leaves the gradient and takes no step.
        """
        (network, adam, share), norm = self, 0.0
        with one_thread:
            if share is None:
                norm = train(network, adam, minibatches, float(lr), True, *data)
            for index in range(len(minibatches.edges) - 1 if share else 0):
                one = minibatches._replace(edges=minibatches.edges[index : index + 2])
                train(network, adam, one, float(lr), False, *data)
                share()  # type: ignore[misc]
                if not math.isfinite(norm := adam_step(network.weights, adam, float(lr))):
                    break
        if not math.isfinite(norm):
            raise FloatingPointError("the gradient is not finite")
        return norm
