"""Giving log-probabilities that were summed without a graph their gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_cvar.policies import centres_in_double
from torch_cvar.risk import widest

# Given a mask over episodes, yields batches of their (step log-probabilities, episode indices).
Replay = Callable[[Tensor], Iterator[tuple[Tensor, Tensor]]]


@contextmanager
def evaluating(*policies: nn.Module) -> Iterator[None]:
    """Eval mode: under dropout or batch statistics, a replay would be of another policy.

    Each module is told by its own `train`, which it may override, and gets its own mode back.
    """
    # A frozen TorchScript module has no mode.
    modules = [m for policy in policies for m in policy.modules() if hasattr(m, "training")]
    modes, told = [module.training for module in modules], set()
    try:
        for module in modules:
            if module.training:
                told.add(id(module))
                _set_mode(module, False)
        yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            if module.training != mode or id(module) in told:
                _set_mode(module, mode)


def _set_mode(module: nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # torch.export has fixed its module's mode.
        module.train(training)


def trainable(policy: nn.Module) -> list[Tensor]:
    return [param for param in policy.parameters() if param.requires_grad]


def like_policy(policy: nn.Module) -> Tensor:
    """A tensor with the dtype and device that the policy's inputs should have."""
    floats = (param for param in policy.parameters() if param.is_floating_point())
    return next(floats, torch.empty(0))


def as_inputs(rows: np.ndarray, policy: nn.Module) -> Tensor:
    """In the policy's dtype, unless it must centre them before they are rounded to that."""
    like = like_policy(policy)
    if rows.dtype == np.float64 and centres_in_double(policy):
        return on_device(rows, like)
    return torch.from_numpy(rows).to(like)


def on_device(values: np.ndarray, like: Tensor) -> Tensor:
    """float64 values on a tensor's device, in the widest type that it has."""
    return torch.from_numpy(values).to(widest(like.new_empty(0)))


class _FromScores(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, log_probs: Tensor, scores: Tensor) -> Tensor:
        ctx.save_for_backward(theta, scores)  # theta, so that torch notices if it has changed.
        return log_probs.to(theta, copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        theta, scores = ctx.saved_tensors
        return (weights.to(scores) @ scores).to(theta), None, None


class _FromReplay(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, log_probs: Tensor, policy: nn.Module, replay: Replay, *params: Tensor
    ) -> Tensor:
        ctx.policy, ctx.replay = policy, replay
        ctx.save_for_backward(*params)
        return log_probs.to(params[0], copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        params = ctx.saved_tensors
        totals = [torch.zeros_like(param) for param in params]
        with torch.enable_grad(), evaluating(ctx.policy):
            for log_probs, episodes in ctx.replay(weights.cpu() != 0):
                part = torch.autograd.grad(
                    log_probs, params, weights[episodes].to(log_probs), materialize_grads=True
                )
                totals = [total + gradient for total, gradient in zip(totals, part, strict=True)]
        return None, None, None, *totals


def from_scores(log_probs: Tensor, theta: Tensor, scores: Tensor) -> Tensor:
    """For a linear policy, whose episodes' gradients are already summed."""
    return _FromScores.apply(theta, log_probs, scores)


def from_replay(log_probs: Tensor, policy: nn.Module, replay: Replay) -> Tensor:
    """For any policy: `backward` recomputes only the episodes whose advantage is not zero."""
    if params := trainable(policy):
        return _FromReplay.apply(log_probs, policy, replay, *params)
    return log_probs.to(like_policy(policy))
