"""Adam, with the gradient's norm clipped."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from torch_cvar.policies.kernels._jit import kernel

BETAS, EPSILON, MAX_NORM = (0.9, 0.999), 1e-5, 0.5
_TINY = float32(1e-30)  # Moments under this become zero, as subnormal numbers are slow.


class Adam(NamedTuple):
    """Its first four arrays are laid out as the weights are."""

    gradient: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    lr_scales: np.ndarray
    steps: np.ndarray  # (1,)


@kernel
def adam_step(weights: np.ndarray, adam: Adam, lr: float) -> float:
    """Give the gradient's norm, and unless that is not finite, step along it with a clipped one."""
    gradient, mean, square, total = adam.gradient, adam.mean, adam.square, float32(0)
    for k in range(len(weights)):
        total += gradient[k] * gradient[k]
    norm = math.sqrt(total)
    if not norm < np.inf:
        return norm
    clip = float32(MAX_NORM / max(norm, MAX_NORM))
    adam.steps[0] += 1
    first, second = 1 - BETAS[0] ** adam.steps[0], math.sqrt(1 - BETAS[1] ** adam.steps[0])
    size, floor = float32(lr * second / first), float32(EPSILON * second)
    step = np.empty_like(weights)
    for k in range(len(weights)):
        clipped = gradient[k] * clip
        average = mean[k] + float32(1 - BETAS[0]) * (clipped - mean[k])
        power = square[k] + float32(1 - BETAS[1]) * (clipped * clipped - square[k])
        mean[k] = average if abs(average) > _TINY else float32(0)
        square[k] = power if power > _TINY else float32(0)
        step[k] = mean[k] / (np.sqrt(power) + floor)
    for k in range(len(weights)):
        weights[k] -= size * adam.lr_scales[k] * step[k]
    return norm
