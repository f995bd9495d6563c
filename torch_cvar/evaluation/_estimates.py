"""The mean, VaR and CVaR of a policy, with 95% confidence intervals."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cvar.evaluation._ids import Origin
from torch_cvar.evaluation._intervals import Interval, around, quantile_interval, tail_interval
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


@dataclass(frozen=True)
class Evaluation:
    """Estimates from independent episodes. An interval is None if too few stand behind it.

    The 95% intervals of the mean and the CVaR allow for skew, so they reach further on the side of
    a heavy tail. `cut` counts the episodes that `max_steps` ended, whose returns so far stand in
    for their whole ones.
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
    lengths: Tensor | None = field(default=None, repr=False, compare=False)
    origin: Origin | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, returns: Values, alpha: float) -> "Evaluation":
        """From returns that you sampled yourself.

        >>> Evaluation.of(range(1, 1001), 0.1).cvar
        50.5
        """
        alpha, sample = checked_alpha(alpha), checked_batch(returns, None, 0)[0].squeeze()
        if sample.ndim > 1:
            raise ValueError(f"returns must have shape (N,), got {sample.ndim} dimensions")
        sample = sample.detach().cpu().double().reshape(-1)
        count, mean, values = len(sample), sample.mean().item(), sample.numpy()
        _warn_of_a_strange_tail(alpha, count)
        var, cvar, interval = _tail(sample, alpha)
        intervals = around(mean, values), quantile_interval(values, alpha), interval
        return cls(alpha, count, mean, var, cvar, *intervals, sample)

    def worst(self, count: int = 5) -> list[dict[str, Any]]:
        """The `id`, `return` and `length` of the worst episodes. `Run.replay` takes an id."""
        if count < 0:
            raise ValueError(f"count must be zero or more, got {count}")
        return [self.episode(index) for index in self.returns.argsort(stable=True)[:count].tolist()]

    def episode(self, index: int) -> dict[str, Any]:
        """Internal: one episode, as `worst` lists it."""
        if self.origin is None or self.lengths is None:
            raise ValueError("these returns were not played by evaluate(), so they have no ids")
        total, length = self.returns[index].item(), int(self.lengths[index])
        return {"id": self.origin.id_of(index, total, length), "return": total, "length": length}

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {part.name: getattr(self, part.name) for part in fields(self) if part.repr}


def _warn_of_a_strange_tail(alpha: float, count: int) -> None:
    warn_if_confidence_level(alpha, Warner())
    if alpha * count < 1 - 1e-9:
        Warner()(
            f"At alpha={alpha:g}, {count} episodes have a tail of under one episode, so the CVaR "
            f"is only the worst return, and too high. Play at least {math.ceil(10 / alpha):,}."
        )


def _tail(returns: Tensor, alpha: float) -> tuple[float, float, Interval]:
    var = quantile(returns, alpha, None, silent)
    cvar, shortfalls = tail_mean(returns, var, alpha, None).item(), returns[returns < var] - var
    return var.item(), cvar, tail_interval(cvar, shortfalls.numpy(), alpha, len(returns))


def cvar_by_alpha(result: Evaluation, points: int = 60) -> np.ndarray:
    """Rows of (alpha, CVaR, low, high), from a tail of one episode. No interval is NaN."""
    alphas = np.unique([*np.geomspace(1 / result.episodes, 1, points), result.alpha]).tolist()
    tails = (_tail(result.returns, min(alpha, 1)) for alpha in alphas)
    rows = [(cvar, *(interval or (np.nan, np.nan))) for _, cvar, interval in tails]
    return np.c_[alphas, rows]


class Difference(NamedTuple):
    """How much higher one policy's figures are than another's."""

    mean: float
    cvar: float
    mean_interval: Interval
    cvar_interval: Interval


def difference(result: Evaluation, baseline: Evaluation) -> Difference:
    """From as many episodes of each. On shared seeds, the luck that they share cancels."""
    ours, theirs = ((each.returns - each.var).clamp(max=0).numpy() for each in (result, baseline))
    mean, cvar = result.mean - baseline.mean, result.cvar - baseline.cvar
    return Difference(
        mean,
        cvar,
        around(mean, (result.returns - baseline.returns).numpy()),
        tail_interval(cvar, ours - theirs, result.alpha, result.episodes),
    )


def judged(returns: Tensor, lengths: Tensor, cut: int, alpha: float, origin: Origin) -> Evaluation:
    return replace(Evaluation.of(returns, alpha), cut=cut, lengths=lengths.cpu(), origin=origin)


def evaluate(
    sampler: EpisodeSampler,
    episodes: int = 10_000,
    alpha: float = 0.05,
    *,
    seed: int | None = None,
    greedy: bool = False,
) -> Evaluation:
    """Judge a sampler's policy. Use a seed that training did not."""
    alpha, seed = checked_alpha(alpha), int(torch.randint(2**62, ())) if seed is None else seed
    with torch.no_grad():
        played = sampler.sample(episodes, seed, greedy=greedy)
    cut = 0 if played.cut is None else int(played.cut.sum())
    return judged(played.returns, played.lengths, cut, alpha, Origin(seed, episodes, greedy))
