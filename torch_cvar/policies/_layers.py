"""The parts that the neural policies share."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

_FAR_OFF_CENTRE = 1000  # Spreads from zero, past which single precision blurs an input.


def network(
    inputs: int, hidden: Sequence[int], outputs: int, *, output_gain: float = 0.01
) -> nn.Sequential:
    """An orthogonally initialised ReLU network. A small `output_gain` starts it near zero."""
    sizes = [inputs, *hidden, outputs]
    if min(sizes) < 1:
        raise ValueError(f"every layer needs at least one unit, got sizes {sizes}")
    layers: list[nn.Module] = []
    for index, (before, after) in enumerate(pairwise(sizes)):
        linear = nn.Linear(before, after)
        nn.init.orthogonal_(linear.weight, output_gain if index == len(hidden) else 2**0.5)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def with_tanh(module: nn.Module) -> None:
    """Put a tanh in the place of each ReLU of a `network`."""
    for name, layer in module.named_children():
        if isinstance(layer, nn.ReLU):
            setattr(module, name, nn.Tanh())


def moments(inputs: Tensor) -> Tensor:
    """The count, sum and sum of squares of each column: (3, size). They add over batches."""
    inputs = inputs.flatten(0, -2).cpu().double()
    total = inputs.sum(0)
    return torch.stack([torch.full_like(total, len(inputs)), total, inputs.square().sum(0)])


class Standardizer(nn.Module):
    """Shifts and scales each input by the moments that it has been given. It starts as identity."""

    adaptive: Tensor
    seen: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, adaptive: Tensor) -> None:
        """`adaptive` marks the inputs to standardise. One-hot inputs do better without."""
        super().__init__()
        self.register_buffer("adaptive", adaptive.clone())
        self.register_buffer("seen", torch.zeros(3, len(adaptive), dtype=torch.float64))
        self.register_buffer("shift", torch.zeros(len(adaptive)))
        self.register_buffer("scale", torch.ones(len(adaptive)))

    def forward(self, inputs: Tensor) -> Tensor:
        return ((inputs - self.shift) / self.scale).to(self.scale.dtype)

    def update(self, batch_moments: Tensor, memory: float = 1.0) -> None:
        """Take in a batch. The earlier ones' weight is first multiplied by `memory`."""
        self.seen.mul_(memory).add_(batch_moments.to(self.seen))
        mean, square = self.seen[1:] / self.seen[0]
        variance = square - mean.square()
        varies = self.adaptive & (variance > 1e-14 * square)
        self.shift.copy_(torch.where(self.adaptive, mean, 0))
        self.scale.copy_(torch.where(varies, variance.sqrt(), 1))

    def set(self, shift_and_scale: np.ndarray) -> None:
        """Take a (2, size) array from elsewhere, in the precision that a loaded policy has."""
        for buffer, values in zip((self.shift, self.scale), shift_and_scale, strict=True):
            buffer.copy_(torch.from_numpy(values).float())


def centres_in_double(policy: nn.Module) -> bool:
    """Whether the policy scales its own inputs, and one of them varies little for its size."""
    scalers = (child for child in policy.children() if isinstance(child, Standardizer))
    return any(bool((each.shift.abs() > _FAR_OFF_CENTRE * each.scale).any()) for each in scalers)
