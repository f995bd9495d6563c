"""Both passes through a ReLU or tanh network, and Adam."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from torch_cvar.compiled._jit import kernel, one_thread

BETAS, EPSILON, MAX_NORM = (0.9, 0.999), 1e-5, 0.5
_CHUNK = 256  # Rows of a large batch at a time, so that the activations stay in the cache.
_TINY = float32(1e-30)  # Moments under this become zero, as subnormal numbers are slow.


class Network(NamedTuple):
    weights: np.ndarray  # Each layer's (outputs, inputs) matrix and its bias, then any others.
    sizes: np.ndarray  # The inputs, each hidden layer, and the outputs.
    tanh: bool


class Adam(NamedTuple):
    """Its arrays are laid out as the weights are."""

    gradient: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    lr_scales: np.ndarray
    steps: np.ndarray  # (1,)


class Minibatches(NamedTuple):
    """Minibatch i is `rows[edges[i] : edges[i + 1]]`."""

    rows: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, orders: list[np.ndarray], parts: int) -> "Minibatches":
        """Each order of the rows is an epoch of this many near-equal minibatches."""
        edges = np.arange(len(orders) * parts + 1) * len(orders[0]) // parts
        return cls(np.concatenate(orders), edges)


@kernel
def workspace(network: Network, rows: int) -> np.ndarray:
    """Room for each layer's values on up to this many rows, and for one layer's slopes."""
    width = 0
    for size in network.sizes:
        width += 2 * size
    return np.empty(rows * width, float32)


@kernel
def _tanh(x: Any) -> Any:
    """To float32 precision, in a form that vectorises: a Padé approximant at x / 2, doubled."""
    half = float32(0.5) * (float32(9) if x > 9 else float32(-9) if x < -9 else x)
    y = half * half
    top = half * (float32(135135) + y * (float32(17325) + y * (float32(378) + y)))
    bottom = float32(135135) + y * (float32(62370) + y * (float32(3150) + y * float32(28)))
    return float32(2) * top * bottom / (top * top + bottom * bottom)


@kernel
def forward(network: Network, inputs: np.ndarray, rows: np.ndarray, work: np.ndarray) -> np.ndarray:
    """The outputs for these rows of the inputs. They lie in `work`, as all layers' values do."""
    sizes, count = network.sizes, len(rows)
    used, start = count * sizes[0], 0
    values = work[:used].reshape(count, sizes[0])
    for i in range(count):
        source, target = inputs[rows[i]], values[i]
        for j in range(sizes[0]):
            target[j] = source[j]
    for layer in range(1, len(sizes)):
        width, end = sizes[layer], start + sizes[layer] * sizes[layer - 1]
        matrix = network.weights[start:end].reshape(width, sizes[layer - 1])
        before, values = values, work[used : used + count * width].reshape(count, width)
        if count:
            np.dot(before, matrix.T, values)
        bias, flat = network.weights[end : end + width], work[used : used + count * width]
        for i in range(count):
            for j in range(width):
                values[i, j] += bias[j]
        if layer < len(sizes) - 1:
            _activate(flat, network.tanh)
        used, start = used + count * width, end + width
    return values


@kernel
def _activate(values: np.ndarray, tanh: bool) -> None:
    if tanh:
        for k in range(len(values)):
            values[k] = _tanh(values[k])
    else:
        for k in range(len(values)):
            values[k] = float32(0) if values[k] < 0 else values[k]


@kernel
def backward(network: Network, gradient: np.ndarray, count: int, work: np.ndarray) -> None:
    """Fill the layers' gradient, once the outputs of `forward` hold the loss's slope in each."""
    if not count:
        gradient[:] = 0
        return
    sizes, end, used = network.sizes, 0, count * network.sizes[0]
    for layer in range(1, len(sizes)):
        end, used = end + sizes[layer] * (sizes[layer - 1] + 1), used + count * sizes[layer]
    spare = work[used:]
    for layer in range(len(sizes) - 1, 0, -1):
        width, below = sizes[layer], sizes[layer - 1]
        slopes = work[used - count * width : used].reshape(count, width)
        used, start = used - count * width, end - width * (below + 1)
        values, of_bias = work[used - count * below : used], gradient[end - width : end]
        np.dot(
            slopes.T,
            values.reshape(count, below),
            gradient[start : end - width].reshape(width, below),
        )
        of_bias[:] = 0
        for i in range(count):
            for j in range(width):
                of_bias[j] += slopes[i, j]
        if layer > 1:  # The values of the layer below give way to its slopes.
            matrix = network.weights[start : end - width].reshape(width, below)
            np.dot(slopes, matrix, spare[: count * below].reshape(count, below))
            if network.tanh:
                for k in range(len(values)):
                    values[k] = spare[k] * (float32(1) - values[k] * values[k])
            else:
                for k in range(len(values)):
                    values[k] = spare[k] * float32(values[k] > 0)
        end = start


@kernel
def adam_step(weights: np.ndarray, adam: Adam, lr: float) -> float:
    """Give the gradient's norm, and unless that is not finite, step along it with a clipped one."""
    gradient, mean, square, total = adam.gradient, adam.mean, adam.square, float32(0)
    for k in range(len(weights)):
        total += gradient[k] * gradient[k]
    norm = math.sqrt(total)
    if not norm < np.inf:
        return norm
    adam.steps[0] += 1
    first, second = 1 - BETAS[0] ** adam.steps[0], math.sqrt(1 - BETAS[1] ** adam.steps[0])
    size, floor = float32(lr * second / first), float32(EPSILON * second)
    clip = float32(MAX_NORM / max(norm, MAX_NORM))
    for k in range(len(weights)):
        slope = gradient[k] * clip
        average = mean[k] + float32(1 - BETAS[0]) * (slope - mean[k])
        power = square[k] + float32(1 - BETAS[1]) * (slope * slope - square[k])
        mean[k] = average if abs(average) > _TINY else float32(0)
        square[k] = power if power > _TINY else float32(0)
        weights[k] -= size * adam.lr_scales[k] * average / (np.sqrt(power) + floor)
    return norm


@kernel
def outputs_of(network: Network, inputs: np.ndarray) -> np.ndarray:
    outputs = np.empty((len(inputs), network.sizes[-1]), float32)
    work = workspace(network, min(len(inputs), _CHUNK))
    for start in range(0, len(inputs), _CHUNK):
        part = forward(network, inputs, np.arange(start, min(start + _CHUNK, len(inputs))), work)
        for i in range(len(part)):
            for j in range(part.shape[1]):
                outputs[start + i, j] = part[i, j]
    return outputs


def predict(network: Network, inputs: np.ndarray) -> np.ndarray:
    """(rows, outputs)."""
    with one_thread:
        return outputs_of(network, np.ascontiguousarray(inputs, float32))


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
