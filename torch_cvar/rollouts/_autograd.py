"""Giving log-probabilities that were summed without a graph their gradient."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_cvar.policies import evaluating, like_policy, trainable

# Given a mask over episodes, yields batches of their (step log-probabilities, episode indices).
Recompute = Callable[[Tensor], Iterator[tuple[Tensor, Tensor]]]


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


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, log_probs: Tensor, policy: nn.Module, recompute: Recompute, *params: Tensor
    ) -> Tensor:
        ctx.policy, ctx.recompute = policy, recompute
        ctx.save_for_backward(*params)
        return log_probs.to(params[0], copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        params = ctx.saved_tensors
        totals = [torch.zeros_like(param) for param in params]
        with torch.enable_grad(), evaluating(ctx.policy):
            for log_probs, episodes in ctx.recompute(weights.cpu() != 0):
                part = torch.autograd.grad(
                    log_probs, params, weights[episodes].to(log_probs), materialize_grads=True
                )
                totals = [total + gradient for total, gradient in zip(totals, part, strict=True)]
        return None, None, None, *totals


def from_scores(log_probs: Tensor, theta: Tensor, scores: Tensor) -> Tensor:
    """For a linear policy, whose episodes' gradients are already summed."""
    return _FromScores.apply(theta, log_probs, scores)


def recomputed(log_probs: Tensor, policy: nn.Module, recompute: Recompute) -> Tensor:
    """For any policy: `backward` recomputes only the episodes whose advantage is not zero."""
    if params := trainable(policy):
        return _Recomputed.apply(log_probs, policy, recompute, *params)
    return log_probs.to(like_policy(policy))
