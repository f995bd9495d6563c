"""Spectral (distortion) risk measures: a weighted mean of all quantiles.

A distortion `g` rises from g(0) = 0 to g(1) = 1, and the worst `u` of outcomes get the weight
`g(u)`. A concave one is risk-averse. `min(u / alpha, 1)` gives the CVaR.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_cvar.risk._checks import Values, checked_batch, widest
from torch_cvar.risk._mean import reweighted
from torch_cvar.risk._quantile import bounded_weights

Distortion = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Wang:
    """Wang's distortion, `Phi(Phi^-1(u) + aversion)`.

    It values a normal return at `mean - aversion * std`.
    """

    aversion: float = 0.75

    def __post_init__(self) -> None:
        if not math.isfinite(self.aversion):
            raise ValueError(f"aversion must be finite, got {self.aversion}")

    def __call__(self, mass: Tensor) -> Tensor:
        return torch.special.ndtr(torch.special.ndtri(mass) + self.aversion)


def spectral_risk(
    returns: Values, distortion: Distortion, *, log_weights: Values | None = None, dim: int = -1
) -> Tensor:
    """The distorted mean of the returns, differentiable in them.

    >>> spectral_risk(torch.tensor([0.0, 0.0, 0.0, 8.0]), lambda u: 1 - (1 - u) ** 2)
    tensor(0.5000)
    """
    check_distortion(distortion)
    returns, log_weights = checked_batch(returns, log_weights, dim)
    ordered, _, mass = _distribution(returns, log_weights)
    shares = pad(pad(distortion(mass), (1, 0)), (0, 1), value=1).diff()
    return (shares * ordered).sum(-1).to(returns.dtype)


def spectral_advantages(
    returns: Values, distortion: Distortion, *, log_weights: Values | None = None, dim: int = -1
) -> Tensor:
    """Advantages whose policy gradient is that of `spectral_risk`, in the shape of `returns`."""
    check_distortion(distortion)
    returns, log_weights = checked_batch(returns, log_weights, dim)
    return distorted_advantages(returns.detach(), distortion, log_weights).movedim(-1, dim)


def check_distortion(distortion: Distortion) -> None:
    if torch.compiler.is_compiling():
        return
    grid = torch.linspace(0, 1, 257, dtype=torch.float64, device="cpu")
    values = distortion(grid)
    if not isinstance(values, Tensor) or (values.shape, values.dtype) != (grid.shape, grid.dtype):
        raise TypeError("a distortion must map a tensor to one of the same shape and dtype")
    if not (abs(values[0]) < 1e-6 and abs(values[-1] - 1) < 1e-6 and values.diff().min() > -1e-9):
        raise ValueError("a distortion must rise from g(0) = 0 to g(1) = 1 and never fall")


def _distribution(returns: Tensor, log_weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The sorted returns, their order, and the distribution function in the gaps between them."""
    ordered, order = widest(returns).sort()
    if log_weights is None:
        weights = torch.ones_like(ordered)
    else:
        weights = bounded_weights(log_weights).gather(-1, order)
    return ordered, order, (weights.cumsum(-1)[..., :-1] / returns.shape[-1]).clamp(max=1)


def distorted_advantages(
    returns: Tensor, distortion: Distortion, log_weights: Tensor | None
) -> Tensor:
    """The measure is max - integral(g(F)), so R's advantage is -integral(g'(F)) from R upward."""
    ordered, order, mass = _distribution(returns, log_weights)
    # A forward difference, not autograd: at a kink, the slope to the right gives GCVaR exactly.
    width = mass * 1e-6 + 1e-12
    start = torch.minimum(mass, 1 - width)
    slopes = (distortion((start + width).clamp(max=1)) - distortion(start)) / width
    heights = pad((slopes * ordered.diff()).cumsum(-1), (1, 0))
    median = (mass < 0.5).sum(-1, keepdim=True)  # Any baseline will do; this one suits the CVaR.
    advantages = torch.empty_like(heights).scatter(-1, order, heights - heights.gather(-1, median))
    return reweighted(advantages.to(returns.dtype), log_weights)
