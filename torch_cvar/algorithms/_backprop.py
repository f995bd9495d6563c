"""Gradient steps for small networks. Autograd would cost more than their arithmetic."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms._ranks import Ranks

_BETAS, _EPSILON, _MAX_NORM = (0.9, 0.999), 1e-5, 0.5
_tanh_backward = torch.ops.aten.tanh_backward.default
_relu_backward = torch.ops.aten.threshold_backward.default


def _pieces(flat: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([param.numel() for param in params])
    return [part.view(param.shape) for part, param in zip(parts, params, strict=True)]


class Descent:
    """Adam with a clipped norm, on parameters that it moves into one vector.

    torch's optimizers spend longer on their bookkeeping than on a small network's arithmetic.

    Attributes:
        gradients: Where to write each parameter's gradient before a step.
    """

    def __init__(self, params: Sequence[Tensor], ranks: Ranks) -> None:
        self._ranks, self._steps = ranks, 0
        self._weights = torch.cat([param.detach().flatten() for param in params])
        self._gradient, self._mean, self._square = self._weights.new_zeros(3, len(self._weights))
        self.gradients = _pieces(self._gradient, params)
        self._hurried: list[tuple[Tensor, float]] = []
        for param, piece in zip(params, _pieces(self._weights, params), strict=True):
            param.data = piece

    def hurry(self, index: int, factor: float) -> None:
        """Multiply one parameter's step size."""
        self._hurried.append((self.gradients[index], factor))

    def step(self, lr: float) -> float:
        """Step along the sum of all ranks' gradients, and give its norm."""
        gradient = self._gradient
        self._ranks.sum_([gradient])
        norm = math.sqrt(gradient.dot(gradient))
        if not math.isfinite(norm):
            raise FloatingPointError("the gradient is not finite")
        if norm > _MAX_NORM:
            gradient.mul_(_MAX_NORM / norm)
        self._steps += 1
        first, second = (1 - beta**self._steps for beta in _BETAS)
        self._mean.lerp_(gradient, 1 - _BETAS[0])
        self._square.lerp_(gradient.square_(), 1 - _BETAS[1])
        size = torch.sqrt(self._square, out=gradient).add_(_EPSILON * second**0.5)
        for piece, factor in self._hurried:
            piece.div_(factor)
        self._weights.addcdiv_(self._mean, size, value=-lr * second**0.5 / first)
        return norm

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._steps, "mean": self._mean.clone(), "square": self._square.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]
        self._mean.copy_(state["mean"])
        self._square.copy_(state["square"])


class Backprop:
    """Both passes through a ReLU or tanh network on the CPU. It gives (outputs, batch) arrays."""

    def __init__(self, network: nn.Sequential, ranks: Ranks, extra: Sequence[Tensor] = ()) -> None:
        """`extra` parameters share the descent, and the caller writes their gradients."""
        layers = [layer for layer in network if isinstance(layer, nn.Linear)]
        params = [param for layer in layers for param in (layer.weight, layer.bias)]
        self.descent = Descent([*params, *extra], ranks)
        self._layers = [(layer.weight.detach(), layer.bias.detach()[:, None]) for layer in layers]
        self._tanh = any(isinstance(layer, nn.Tanh) for layer in network)
        self._seen: list[Tensor] = []

    def forward(self, inputs: np.ndarray) -> np.ndarray:
        self._seen = [torch.from_numpy(inputs.T)]
        for weight, bias in self._layers[:-1]:
            if self._tanh:  # As 2 sigmoid(2 x) - 1, which torch computes faster.
                doubled = torch.addmm(bias, weight, self._seen[-1], beta=2, alpha=2)
                self._seen.append(doubled.sigmoid_().mul_(2).sub_(1))
            else:
                self._seen.append(torch.addmm(bias, weight, self._seen[-1]).relu_())
        weight, bias = self._layers[-1]
        return torch.addmm(bias, weight, self._seen[-1]).numpy()

    def backward(self, slopes: np.ndarray) -> None:
        """Given the loss's slope in each output of the last forward pass."""
        slope, gradients = torch.from_numpy(slopes), self.descent.gradients
        for index in reversed(range(len(self._layers))):
            seen = self._seen[index]
            torch.mm(slope, seen.T, out=gradients[2 * index])
            torch.sum(slope, 1, out=gradients[2 * index + 1])
            if index:
                slope = self._layers[index][0].T @ slope
                slope = (
                    _tanh_backward(slope, seen) if self._tanh else _relu_backward(slope, seen, 0)
                )
