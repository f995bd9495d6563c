"""Adam, with each weight matrix's step taken in the eigenbasis of its gradients.

That is one-sided SOAP (Vyas et al., arXiv 2409.11321). A layer's inputs are correlated, above all
after a ReLU, and plain Adam is slow to learn the directions in which they vary little.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy import float32

from torch_cvar.compiled._jit import kernel
from torch_cvar.compiled._products import product

BETAS, EPSILON, MAX_NORM = (0.9, 0.999), 1e-5, 0.5
_COVARIANCE_EVERY = 4  # Steps.
_TINY = float32(1e-30)  # Moments under this become zero, as subnormal numbers are slow.


class Bases(NamedTuple):
    """With no layers, the optimizer is plain Adam."""

    # (layers, 4): where each starts in the weights, its shape, and where it starts in `matrices`.
    layers: np.ndarray
    matrices: np.ndarray  # For each layer: the basis, its transpose, and the gradients' covariance.

    @classmethod
    def of(cls, sizes: np.ndarray, most_inputs: int) -> "Bases":
        """For those layers of a network that are narrow enough. A basis starts as the identity."""
        layers, matrices, start = [], [np.zeros(0)], 0
        for columns, rows in pairwise(sizes):
            if columns <= most_inputs:
                layers.append((start, rows, columns, sum(map(len, matrices))))
                matrices.append(np.outer([1, 1, 0], np.eye(columns)).ravel())
            start += rows * (columns + 1)
        table = np.array(layers, np.int64).reshape(-1, 4)
        return cls(table, np.concatenate(matrices, dtype=float32))


class Adam(NamedTuple):
    """Its first four arrays are laid out as the weights are. The moments are in the bases."""

    gradient: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    lr_scales: np.ndarray
    steps: np.ndarray  # (1,)
    bases: Bases


@kernel
def _parts(bases: Bases, layer: int, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A layer's matrix within an array that is laid out as the weights are, and its three own."""
    start, rows, columns, first = bases.layers[layer]
    own = bases.matrices[first : first + 3 * columns**2].reshape(3, columns, columns)
    return flat[start : start + rows * columns].reshape(rows, columns), own


@kernel
def _rotate(bases: Bases, source: np.ndarray, back: bool) -> np.ndarray:
    """A copy of `source`, with each matrix taken into its basis or back out of it."""
    target = source.copy()
    for layer in range(len(bases.layers)):
        matrix, own = _parts(bases, layer, source)
        product(matrix, own[int(back)], _parts(bases, layer, target)[0])
    return target


@kernel
def _add_covariances(bases: Bases, gradient: np.ndarray, weight: float) -> None:
    for layer in range(len(bases.layers)):
        matrix, own = _parts(bases, layer, gradient)
        now, total = np.empty_like(own[2]), own[2].reshape(-1)
        product(matrix.T, matrix, now)
        for k, value in enumerate(now.reshape(-1)):
            total[k] += float32(weight) * value


@kernel
def adam_step(weights: np.ndarray, adam: Adam, lr: float) -> float:
    """Give the gradient's norm, and unless that is not finite, step along it with a clipped one."""
    mean, square, total = adam.mean, adam.square, float32(0)
    for k in range(len(weights)):
        total += adam.gradient[k] * adam.gradient[k]
    norm = math.sqrt(total)
    if not norm < np.inf:
        return norm
    clip = float32(MAX_NORM / max(norm, MAX_NORM))
    if adam.steps[0] % _COVARIANCE_EVERY == 0:
        _add_covariances(adam.bases, adam.gradient, clip**2)
    adam.steps[0] += 1
    first, second = 1 - BETAS[0] ** adam.steps[0], math.sqrt(1 - BETAS[1] ** adam.steps[0])
    size, floor = float32(lr * second / first), float32(EPSILON * second)
    step = _rotate(adam.bases, adam.gradient, False)
    for k in range(len(weights)):
        slope = step[k] * clip
        average = mean[k] + float32(1 - BETAS[0]) * (slope - mean[k])
        power = square[k] + float32(1 - BETAS[1]) * (slope * slope - square[k])
        mean[k] = average if abs(average) > _TINY else float32(0)
        square[k] = power if power > _TINY else float32(0)
        step[k] = mean[k] / (np.sqrt(power) + floor)
    step = _rotate(adam.bases, step, True)
    for k in range(len(weights)):
        weights[k] -= size * adam.lr_scales[k] * step[k]
    return norm


def renew_bases(adam: Adam) -> None:
    """Take the eigenvectors of the latest gradients' covariance, and carry the moments over."""
    for layer in range(len(adam.bases.layers)):
        mean, (basis, transposed, covariance) = _parts(adam.bases, layer, adam.mean)
        square, change = _parts(adam.bases, layer, adam.square)[0], np.empty_like(basis)
        if covariance.trace() < _TINY:  # No gradient has reached this layer yet.
            continue
        basis[:] = scipy.linalg.eigh(covariance, driver="evd", check_finite=False)[1]
        product(transposed, basis, change)
        product(mean.copy(), change, mean)
        product(square.copy(), np.square(change), square)
        transposed[:] = basis.T
        covariance /= 2
