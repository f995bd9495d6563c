"""Choosing the proposal of least variance, by the paper's sample average approximation."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_cvar.risk import Values, as_floats, require


def fit_proposal(
    log_weights: Callable[[Tensor], Tensor], initial: float | Values, squared_norms: Values
) -> Tensor:
    """The `omega` that minimises `mean(squared_norms * exp(log_weights(omega)))`.

    Over samples from the true distribution `f`, that is the second moment of the gradient estimate
    under the proposal `g(omega)`.

    Args:
        log_weights: Gives the samples' `log(f / g(omega))`, differentiably in `omega`.
        initial: Where to start: a number or a tensor of any shape.
        squared_norms: Each sample's `|advantage * grad(log_prob)|^2`.

    >>> z = torch.randn(100_000, generator=torch.Generator().manual_seed(0))
    >>> shift = fit_proposal(lambda m: m**2 / 2 - m * z, 0.0, (z < -3).float())
    >>> round(shift.item())
    -3
    """
    squared_norms = as_floats(squared_norms, "squared_norms").detach()
    require(
        squared_norms.isfinite() & (squared_norms >= 0), "squared_norms must be finite and >= 0"
    )
    counted = squared_norms > 0
    if not counted.any():
        raise ValueError("no sample has a gradient, so there is nothing to fit: draw more samples")
    omega = torch.as_tensor(initial, dtype=torch.float64).detach().clone().requires_grad_()
    optimizer = torch.optim.LBFGS([omega], max_iter=200, line_search_fn="strong_wolfe")

    def log_second_moment() -> Tensor:
        values = log_weights(omega)
        if values.shape != counted.shape or not values.requires_grad:
            raise ValueError(
                f"log_weights must give a tensor of shape {tuple(counted.shape)} that is "
                "differentiable in omega"
            )
        # The logarithm has the same minimum, and cannot overflow.
        objective = (squared_norms[counted].log() + values[counted]).logsumexp(0)
        if not objective.isfinite():
            raise ValueError(
                f"the log-weights are not finite at omega = {omega.tolist()}. Every omega must "
                "give a valid proposal: fit a scale by its logarithm, for example"
            )
        (omega.grad,) = torch.autograd.grad(objective, omega)
        return objective.detach()

    optimizer.step(log_second_moment)
    return omega.detach()
