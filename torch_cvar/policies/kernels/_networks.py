"""Both passes through a ReLU or tanh network."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from torch_cvar.policies.kernels._jit import kernel, one_thread
from torch_cvar.policies.kernels._products import (
    MOST_ENTRIES,
    has_tiles,
    product,
    tiled_product,
    transpose,
)
from torch_cvar.policies.kernels._sparse import find_entries, sparse_gradient, sparse_layer

_CHUNK = 256  # Rows of a large batch at a time, so that the activations stay in the cache.
_MOST_INPUTS = 2**24  # In a sparse minibatch, so that a float32 holds each index exactly.


class Network(NamedTuple):
    weights: np.ndarray  # Each layer's (outputs, inputs) matrix and its bias, then any others.
    sizes: np.ndarray  # The inputs, each hidden layer, and the outputs.
    tanh: bool


@kernel
def workspace(network: Network, rows: int) -> np.ndarray:
    """Room for each layer's values on up to this many rows, then for gradients or a transpose.

    Its last number is the count of the inputs' sparse entries, or -1 if they are dense.
    """
    sizes, width, spare = network.sizes, network.sizes[0], 0
    for layer in range(1, len(sizes)):
        entries = min(sizes[layer] * sizes[layer - 1], MOST_ENTRIES)
        width, spare = width + sizes[layer], max(spare, entries, rows * sizes[layer])
    return np.empty(rows * width + spare + 1, float32)


@kernel
def _entries(work: np.ndarray) -> np.ndarray:
    return work[: 3 * int(work[-1])].reshape(-1, 3)


@kernel
def _tanh(x: Any) -> Any:
    """To float32 precision, in a form that vectorises: a Padé approximant at x / 2, doubled."""
    half = float32(0.5) * (float32(9) if x > 9 else float32(-9) if x < -9 else x)
    y = half * half
    top = half * (float32(135135) + y * (float32(17325) + y * (float32(378) + y)))
    bottom = float32(135135) + y * (float32(62370) + y * (float32(3150) + y * float32(28)))
    return float32(2) * top * bottom / (top * top + bottom * bottom)


@kernel
def _apply_layer(
    inputs: np.ndarray,
    matrix: np.ndarray,
    bias: np.ndarray,
    floor: float,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    """`out = maximum(inputs @ matrix.T + bias, floor)`."""
    width, below = matrix.shape
    if has_tiles(below, width):
        transposed = spare[: matrix.size].reshape(below, width)
        transpose(matrix, transposed)
        tiled_product(inputs, transposed, bias, floor, out)
    elif len(inputs):
        np.dot(inputs, matrix.T, out)
        for i in range(len(out)):
            for j in range(width):
                value = out[i, j] + bias[j]
                out[i, j] = float32(floor) if value < floor else value


@kernel
def forward(network: Network, inputs: np.ndarray, rows: np.ndarray, work: np.ndarray) -> np.ndarray:
    """The outputs for these rows of the inputs. They lie in `work`, as all layers' values do."""
    sizes, count = network.sizes, len(rows)
    used, start, spare = count * sizes[0], 0, work[count * sizes.sum() : -1]
    values = work[:used].reshape(count, sizes[0])
    work[-1] = find_entries(inputs, rows, work) if used < _MOST_INPUTS else -1
    for i in range(count if work[-1] < 0 else 0):
        source, target = inputs[rows[i]], values[i]
        for j in range(sizes[0]):
            target[j] = source[j]
    for layer in range(1, len(sizes)):
        width, end = sizes[layer], start + sizes[layer] * sizes[layer - 1]
        matrix = network.weights[start:end].reshape(width, sizes[layer - 1])
        flat, hidden = work[used : used + count * width], layer < len(sizes) - 1
        before, values = values, flat.reshape(count, width)
        floor = 0.0 if hidden and not network.tanh else -np.inf
        bias = network.weights[end : end + width]
        if layer == 1 and work[-1] >= 0:
            sparse_layer(_entries(work), matrix, bias, floor, values)
        else:
            _apply_layer(before, matrix, bias, floor, values, spare)
        for k in range(len(flat) if hidden and network.tanh else 0):
            flat[k] = _tanh(flat[k])
        used, start = used + count * width, end + width
    return values


@kernel
def _matrix_gradient(
    gradients: np.ndarray, inputs: np.ndarray, out: np.ndarray, spare: np.ndarray
) -> None:
    """`out = gradients.T @ inputs`. A product is quickest with its long side last."""
    width, below = out.shape
    if below >= width or has_tiles(len(inputs), below) or out.size > len(spare):
        product(gradients.T, inputs, out)
    else:
        transposed = spare[: out.size].reshape(below, width)
        product(inputs.T, gradients, transposed)
        transpose(transposed, out)


@kernel
def backward(network: Network, gradient: np.ndarray, count: int, work: np.ndarray) -> None:
    """Fill the layers' gradient, once the outputs of `forward` hold the loss's slope in each."""
    if not count:
        gradient[:] = 0
        return
    sizes, end, used = network.sizes, 0, count * network.sizes.sum()
    for layer in range(1, len(sizes)):
        end += sizes[layer] * (sizes[layer - 1] + 1)
    spare = work[used:-1]
    for layer in range(len(sizes) - 1, 0, -1):
        width, below = sizes[layer], sizes[layer - 1]
        gradients = work[used - count * width : used].reshape(count, width)
        used, start = used - count * width, end - width * (below + 1)
        values, of_bias = work[used - count * below : used], gradient[end - width : end]
        of_matrix = gradient[start : end - width].reshape(width, below)
        if layer == 1 and work[-1] >= 0:
            sparse_gradient(gradients, _entries(work), of_matrix)
        else:
            _matrix_gradient(gradients, values.reshape(count, below), of_matrix, spare)
        product(np.ones((1, count), float32), gradients, of_bias.reshape(1, width))
        if layer > 1:  # The values of the layer below give way to its gradients.
            matrix = network.weights[start : end - width].reshape(width, below)
            product(gradients, matrix, spare[: count * below].reshape(count, below))
            if network.tanh:
                for k in range(len(values)):
                    values[k] = spare[k] * (float32(1) - values[k] * values[k])
            else:
                for k in range(len(values)):
                    values[k] = spare[k] * float32(values[k] > 0)
        end = start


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
