"""The optimizer of the actor and the critic."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.policies.kernels import BETAS, EPSILON, MAX_NORM, Adam, Network, Trainer


def _pieces(flat: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([param.numel() for param in params])
    return [part.view(param.shape) for part, param in zip(parts, params, strict=True)]


class FlatAdam:
    """Adam with a clipped norm, on parameters that it moves into one vector.

    torch's optimizers spend longer on their bookkeeping than on a small network's arithmetic.

    Attributes:
        gradients: Where to write each parameter's gradient before a step.
    """

    def __init__(self, params: Sequence[Tensor], ranks: Ranks) -> None:
        self._ranks, self._steps = ranks, np.zeros(1, np.int64)
        self._weights = torch.cat([param.detach().flatten() for param in params])
        self._gradient, self._mean, self._square = self._weights.new_zeros(3, len(self._weights))
        self.gradients = _pieces(self._gradient, params)
        self._lr_scales = torch.ones_like(self._weights)
        self._scales_of = dict(zip(params, _pieces(self._lr_scales, params), strict=True))
        for param, piece in zip(params, _pieces(self._weights, params), strict=True):
            param.data = piece

    def scale_lr(self, param: Tensor, factor: float) -> None:
        self._scales_of[param].mul_(factor)

    def trainer(self, network: Network) -> Trainer:
        """For compiled kernels to take the steps, in a network of these parameters."""
        tensors = self._gradient, self._mean, self._square, self._lr_scales
        gradient, mean, square, lr_scales = (tensor.numpy() for tensor in tensors)
        adam = Adam(gradient, mean, square, lr_scales, self._steps)
        share = (lambda: self._ranks.sum_([self._gradient])) if self._ranks.size > 1 else None
        return Trainer(network._replace(weights=self._weights.numpy()), adam, share)

    def step(self, lr: float) -> float:
        """Step along the sum of all ranks' gradients, and give its norm."""
        gradient = self._gradient
        self._ranks.sum_([gradient])
        norm = math.sqrt(gradient.dot(gradient))
        if not math.isfinite(norm):
            raise FloatingPointError("the gradient is not finite")
        if norm > MAX_NORM:
            gradient.mul_(MAX_NORM / norm)
        self._steps += 1
        first, second = (1 - beta ** self._steps.item() for beta in BETAS)
        self._mean.lerp_(gradient, 1 - BETAS[0])
        self._square.lerp_(gradient.square_(), 1 - BETAS[1])
        size = torch.sqrt(self._square, out=gradient).add_(EPSILON * second**0.5)
        size.div_(self._lr_scales)
        self._weights.addcdiv_(self._mean, size, value=-lr * second**0.5 / first)
        return norm

    def state_dict(self) -> dict[str, Any]:
        moments = {"mean": self._mean.clone(), "square": self._square.clone()}
        return moments | {"steps": self._steps.item()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps[0] = state["steps"]
        self._mean.copy_(state["mean"])
        self._square.copy_(state["square"])
