"""What every loss shares: input checks, weight options, several ranks, and the surrogate."""

import math
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from torch_cvar.losses._gather import gather, raise_on_all_ranks, world_size
from torch_cvar.losses._stats import BatchStats
from torch_cvar.losses._surrogate import check_log_probs, episode_totals, weighted_total
from torch_cvar.risk import (
    Values,
    Warner,
    as_floats,
    check_finite,
    check_some_weight,
    checked_alpha,
    checked_log_weights,
    warn_if_confidence_level,
)


class LossOptions(TypedDict, total=False):
    time_major: bool
    distributed: bool | None
    process_group: Any
    self_normalize: bool
    max_weight: float | None


class _LastBatch:
    """A plain object, because setting an attribute of a Module costs more than a small loss."""

    arguments: tuple[Tensor, float, Tensor | None] | None = None


class RiskLoss(nn.Module):
    """The base of all losses: `-mean(advantages * log_probs)`. A subclass gives `advantages`.

    The loss's value does not measure progress. Log `stats` instead.

    Args:
        alpha: The mass of the worst tail, in (0, 1]. It may be set again between batches.
        time_major: Padded `log_probs` and `mask` are (T, N).
        distributed: Take one objective over all ranks, scaled for DDP's averaging. Every rank must
            then call the loss, and `backward`. False keeps it per rank. In a process group, one of
            the two must be given.
        process_group: The ranks to join, if not all.
        self_normalize: Scale the importance weights to average 1. The bias falls as 1 / N.
        max_weight: Clip the importance weights. The bias stays at any N.

    Shape:
        log_probs: (N,), or (N, T) with one value per step.
        returns, log_weights: (N,) or (N, 1). They are detached.
        mask: Like padded `log_probs`; true or 1 at real steps.
    """

    def __init__(
        self,
        alpha: float,
        *,
        time_major: bool = False,
        distributed: bool | None = None,
        process_group: Any = None,
        self_normalize: bool = False,
        max_weight: float | None = None,
    ) -> None:
        super().__init__()
        if max_weight is not None and not max_weight > 0:
            raise ValueError(f"max_weight must be positive, got {max_weight}")
        self.alpha = alpha
        self.time_major = time_major
        self.distributed = distributed
        self.process_group = process_group
        self.self_normalize = self_normalize
        self.max_weight = max_weight
        self._warn = Warner()
        self._last = _LastBatch()
        warn_if_confidence_level(self.alpha, self._warn)

    @property
    def alpha(self) -> float:
        """The mass of the worst tail."""
        return self._alpha

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self._alpha = checked_alpha(alpha)

    @property
    def stats(self) -> BatchStats:
        """The last batch's mean, VaR, CVaR and tail size, over all ranks if `distributed`."""
        if self._last.arguments is None:
            raise RuntimeError("there are no stats until the loss has seen a batch")
        return BatchStats(*self._last.arguments)

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        """One advantage per episode, weight included, from checked and detached (N,) tensors."""
        raise NotImplementedError

    def forward(
        self,
        log_probs: Tensor,
        returns: Values,
        mask: Values | None = None,
        *,
        log_weights: Values | None = None,
    ) -> Tensor:
        """The scalar loss."""
        ranks = world_size(self.process_group)
        if ranks > 1 and self.distributed:
            # As a decorator, `disable` would import the compiler for everyone, which takes seconds.
            uncompiled = torch.compiler.disable(self._across_ranks)
            return uncompiled(ranks, log_probs, returns, mask, log_weights)
        if ranks > 1 and self.distributed is None:
            raise ValueError(
                "the loss is running in a process group, where a quantile and a baseline per rank "
                "would optimise another objective. Make it with distributed=True to take them over "
                "all ranks, or with distributed=False if each rank trains alone"
            )
        totals, returns, log_weights = self._checked(log_probs, returns, mask, log_weights)
        advantages = self._batch_advantages(returns, log_weights)
        return weighted_total(totals, advantages, -1 / returns.shape[0])

    def extra_repr(self) -> str:
        flags = "time_major", "distributed", "self_normalize", "max_weight"
        given = [f"{name}={getattr(self, name)}" for name in flags if getattr(self, name)]
        return ", ".join([f"alpha={self.alpha}", *given])

    def _across_ranks(self, ranks: int, *inputs: Any) -> Tensor:
        try:
            totals, returns, log_weights = self._checked(*inputs)
        except Exception as error:
            raise_on_all_ranks(error, self.process_group)
            raise
        whole = gather(returns, log_weights, self.process_group)
        advantages = self._batch_advantages(whole.returns, whole.log_weights)
        return weighted_total(totals, advantages[whole.own], -ranks / len(advantages))

    def _checked(
        self, log_probs: Tensor, returns: Values, mask: Values | None, log_weights: Values | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        check_log_probs(log_probs)
        if log_probs.ndim not in (1, 2):
            raise ValueError(
                f"log_probs must have shape (N,) or (N, T), got {tuple(log_probs.shape)}. Sum "
                "over any action dimensions; for groups of samples, see surrogate_loss"
            )
        step_dim = 0 if self.time_major else 1
        totals = episode_totals(log_probs, mask, has_steps=log_probs.ndim == 2, dim=step_dim)
        returns = _per_episode(returns, "returns")
        if totals.shape != returns.shape:
            raise ValueError(
                f"log_probs of shape {tuple(log_probs.shape)} holds {len(totals)} episodes, but "
                f"there are {len(returns)} returns. For (T, N) input pass time_major=True; for "
                "flat steps use sum_by_episode"
            )
        check_finite(returns)
        if log_weights is not None:
            log_weights = checked_log_weights(_per_episode(log_weights, "log_weights"), returns)
        return totals, returns, log_weights

    def _batch_advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        count = returns.shape[0]
        if count == 0:
            raise ValueError("the batch is empty: the loss needs at least one episode")
        if log_weights is not None:
            check_some_weight(log_weights)
            if self.self_normalize:
                log_weights = log_weights.log_softmax(0) + math.log(count)
            log_weights = log_weights.clamp(max=math.log(self.max_weight or math.inf))
        # A copy, as the caller may refill its buffer before it reads the stats.
        self._last.arguments = returns.clone(), self._alpha, log_weights
        return self.advantages(returns, log_weights)


def _per_episode(values: Values, name: str) -> Tensor:
    values = as_floats(values, name)
    if values.requires_grad:
        values = values.detach()
    if values.ndim == 1:
        return values
    if values.ndim == 2 and values.shape[1] == 1:
        return values.squeeze(1)
    raise ValueError(
        f"{name} must have shape (N,) or (N, 1), one value per episode, got {tuple(values.shape)}. "
        "Sum per-step rewards and log-ratios over each episode first"
    )
