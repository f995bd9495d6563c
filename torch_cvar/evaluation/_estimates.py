"""The mean, VaR and CVaR of a policy, with 95% confidence intervals."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torch_cvar.risk import (
    Values,
    Warner,
    checked_alpha,
    checked_batch,
    quantile,
    silent,
    tail_mean,
    warn_if_confidence_level,
)
from torch_cvar.sampling import EpisodeSampler

Interval = tuple[float, float] | None

_Z = 1.959964  # The normal distribution's 97.5% point.
_ENOUGH = 10  # With fewer episodes behind a figure, a normal interval would mislead.


def _around(centre: float, influence: Tensor) -> Interval:
    margin = _Z * influence.std().item() / math.sqrt(len(influence))
    return centre - margin, centre + margin


def _quantile_interval(returns: Tensor, alpha: float) -> Interval:
    """Two order statistics, from the binomial count of returns below the true VaR."""
    count = len(returns)
    margin = _Z * math.sqrt(count * alpha * (1 - alpha))
    low, high = math.floor(count * alpha - margin), math.ceil(count * alpha + margin) + 1
    if low < 1 or high > count:
        return None
    ordered = returns.sort().values
    return ordered[low - 1].item(), ordered[high - 1].item()


@dataclass(frozen=True)
class Evaluation:
    """Estimates from independent episodes. An interval is None if too few stand behind it.

    The 95% intervals of the mean and the CVaR are normal approximations. They run somewhat narrow
    for a skewed tail of under a few hundred episodes. `cut` counts the episodes that `max_steps`
    ended, whose returns so far stand in for their whole ones.
    """

    alpha: float
    episodes: int
    mean: float
    var: float
    cvar: float
    mean_interval: Interval
    var_interval: Interval
    cvar_interval: Interval
    returns: Tensor = field(repr=False, compare=False)
    cut: int = 0

    @classmethod
    def of(cls, returns: Values, alpha: float, *, cut: int = 0) -> "Evaluation":
        """From returns that you sampled yourself.

        >>> Evaluation.of(range(1, 1001), 0.1).cvar
        50.5
        """
        alpha, sample = checked_alpha(alpha), checked_batch(returns, None, 0)[0].squeeze()
        if sample.ndim > 1:
            raise ValueError(f"returns must have shape (N,), got {sample.ndim} dimensions")
        sample = sample.detach().cpu().double().reshape(-1)
        count, mean, var = len(sample), sample.mean().item(), quantile(sample, alpha, None, silent)
        warn_if_confidence_level(alpha, Warner())
        if alpha * count < 1 - 1e-9:
            Warner()(
                f"At alpha={alpha:g}, {count} episodes have a tail of under one episode, so the "
                "CVaR is only the worst return, and too high. Play at least "
                f"{math.ceil(10 / alpha):,}."
            )
        cvar, shortfalls = tail_mean(sample, var, alpha, None).item(), (sample - var).clamp(max=0)
        intervals = (
            _around(mean, sample) if count >= _ENOUGH else None,
            _quantile_interval(sample, alpha),
            _around(cvar, shortfalls / alpha) if count * alpha >= _ENOUGH else None,
        )
        return cls(alpha, count, mean, var.item(), cvar, *intervals, sample, cut)

    def as_dict(self) -> dict[str, Any]:
        """Everything but the returns, ready for JSON."""
        return {part.name: getattr(self, part.name) for part in fields(self) if part.repr}


def evaluate(
    sampler: EpisodeSampler,
    episodes: int = 10_000,
    alpha: float = 0.05,
    *,
    seed: int | None = None,
    greedy: bool = False,
) -> Evaluation:
    """Judge a sampler's policy. Use a seed that training did not."""
    alpha = checked_alpha(alpha)
    with torch.no_grad():
        played = sampler.sample(episodes, seed, greedy=greedy)
    return Evaluation.of(
        played.returns, alpha, cut=0 if played.cut is None else int(played.cut.sum())
    )
