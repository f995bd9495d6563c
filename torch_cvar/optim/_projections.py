"""Projections: callables that move a list of parameters, in place, to a set's nearest point."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_cvar.risk import widest


def _listed(params: Tensor | Iterable[Tensor]) -> list[Tensor]:
    return [params] if isinstance(params, Tensor) else list(params)


@dataclass(frozen=True)
class L2Ball:
    """Solves `min |x - params|` subject to `|x| <= radius`, over all parameters jointly.

    >>> params = [torch.tensor([3.0]), torch.tensor([4.0])]
    >>> L2Ball(1.0)(params)
    >>> params
    [tensor([0.6000]), tensor([0.8000])]
    """

    radius: float

    def __post_init__(self) -> None:
        if not self.radius > 0:
            raise ValueError(f"radius must be positive, got {self.radius}")

    @torch.no_grad()
    def __call__(self, params: Tensor | Iterable[Tensor]) -> None:
        params = _listed(params)
        norms = [widest(param).norm().to(params[0].device) for param in params]
        scale = (self.radius / torch.stack(norms).norm()).clamp(max=1)
        for param in params:
            param.copy_(widest(param) * scale.to(param.device))


@dataclass(frozen=True, eq=False)
class Box:
    """Solves `min |x - params|` subject to `low <= x <= high`.

    Each bound is a number, which may be infinite, or a tensor that broadcasts to each parameter.
    """

    low: float | Tensor
    high: float | Tensor

    def __post_init__(self) -> None:
        if not torch.as_tensor(self.low <= self.high).all():
            raise ValueError(f"low must not exceed high, got {self.low} and {self.high}")

    @torch.no_grad()
    def __call__(self, params: Tensor | Iterable[Tensor]) -> None:
        for param in _listed(params):
            low, high = (
                torch.as_tensor(bound, dtype=param.dtype, device=param.device)
                for bound in (self.low, self.high)
            )
            param.clamp_(low, high)


@dataclass(frozen=True)
class Simplex:
    """Solves `min |x - params|` subject to `x >= 0` and `x.sum(-1) == total`, for each parameter.

    >>> weights = torch.tensor([0.9, 0.5, -0.3])
    >>> Simplex()([weights])
    >>> weights
    tensor([0.7000, 0.3000, 0.0000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.total < math.inf:
            raise ValueError(f"total must be positive and finite, got {self.total}")

    @torch.no_grad()
    def __call__(self, params: Tensor | Iterable[Tensor]) -> None:
        for param in _listed(params):
            values = torch.atleast_1d(widest(param))
            values = values - values.amax(-1, keepdim=True)  # Keeps `total` from being rounded off.
            # Keeping the k largest takes a shift of (their sum - total) / k. The largest is right.
            sums = values.sort(descending=True).values.cumsum(-1) - self.total
            shift = (sums / torch.ones_like(sums).cumsum(-1)).amax(-1, keepdim=True)
            param.copy_((values - shift).clamp(min=0).view_as(param))
