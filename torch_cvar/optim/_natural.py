"""Kakade's natural gradient, for policies small enough to hold their Fisher matrix."""

import torch
from torch import Tensor


@torch.no_grad()
def natural_gradient_(
    parameter: Tensor, fisher: Tensor, *, damping: float = 1e-3, normalize: bool = True
) -> None:
    """Replace `parameter.grad` by `fisher^-1 @ grad`. Call it between `backward` and `step`.

    Args:
        parameter: A vector, such as `LinearSoftmaxPolicy.theta`.
        fisher: Its Fisher matrix, such as `Episodes.fisher()`.
        damping: The share of its own diagonal added to the matrix, so features may have any scale.
        normalize: Scale the result to unit Fisher norm. An SGD step of size `lr` then changes the
            policy by a KL divergence of `lr**2 / 2`, whatever the scale of the rewards.
    """
    if parameter.grad is None:
        raise ValueError("the parameter has no gradient: call backward() first")
    if fisher.shape != (parameter.numel(),) * 2:
        raise ValueError(
            f"fisher must have shape {(parameter.numel(),) * 2}, got {tuple(fisher.shape)}"
        )
    if not damping > 0:
        raise ValueError(f"damping must be positive, got {damping}")
    gradient, fisher = parameter.grad.cpu().double().flatten(), fisher.cpu().double()
    # The floor holds still the weight of a feature that hardly varies in this batch.
    floor = 1e-2 * fisher.diagonal().mean() + 1e-30
    direction = torch.linalg.solve(fisher + damping * (fisher.diagonal() + floor).diag(), gradient)
    if normalize and gradient.any():
        direction /= (direction @ gradient).sqrt()
    parameter.grad.copy_(direction.view_as(parameter))
