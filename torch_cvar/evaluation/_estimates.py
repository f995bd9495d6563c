"""The mean, VaR and CVaR of a policy, with 95% confidence intervals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_cvar.environments import Conditions
from torch_cvar.evaluation._causes import tail_rows
from torch_cvar.evaluation._ids import BatchId
from torch_cvar.evaluation._intervals import ENOUGH, Interval, around, has_a_tail, quantile_interval
from torch_cvar.evaluation._tails import Tail
from torch_cvar.evaluation._weighted import fills_the_tail, weighted_quantile_interval
from torch_cvar.risk import (
    Values,
    Warner,
    checked_alpha,
    checked_batch,
    effective_size,
    quantile,
    silent,
    tail_mean,
    unwarned,
    warn_if_confidence_level,
    weighted_mean,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_cvar.evaluation._replays import Replay


@dataclass(frozen=True)
class Evaluation:
    """Estimates from independent episodes. An interval is None if there are too few for it.

    The 95% intervals of the mean and the CVaR allow for skew, so they reach further on the side of
    a heavy tail. `cut` counts the episodes that `max_steps` ended, which count with their
    returns so far.

    Under importance sampling the figures are those of the true distribution, while `returns` are
    the proposal's, to be read with `log_weights`.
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
    batch: BatchId | None = field(default=None, repr=False, compare=False)
    log_weights: Tensor | None = field(default=None, repr=False, compare=False)
    drawn: tuple[Conditions, np.ndarray] | None = field(default=None, repr=False, compare=False)
    replayer: Callable[[str], "Replay"] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"replayer": None}  # It holds the policy and the environment.

    @classmethod
    def of(
        cls, returns: Values, alpha: float, *, log_weights: Values | None = None
    ) -> "Evaluation":
        """From returns that you sampled yourself, with `log(f / g)` if that was from a proposal.

        >>> Evaluation.of(range(1, 1001), 0.1).cvar
        50.5
        """
        alpha, (sample, logs) = checked_alpha(alpha), checked_batch(returns, log_weights, 0)
        if sample.squeeze().ndim > 1:
            raise ValueError(f"returns must have shape (N,), got {sample.ndim} dimensions")
        sample = sample.detach().cpu().double().reshape(-1)
        count, values = len(sample), sample.numpy()
        warn_if_confidence_level(alpha, Warner())
        if logs is None:
            _warn_of_a_thin_tail(alpha, count)
            mean, (var, cvar, interval) = sample.mean().item(), _tail(sample, alpha, None)
            intervals = around(mean, values), quantile_interval(values, alpha), interval
            return cls(alpha, count, mean, var, cvar, *intervals, sample)
        logs = logs.cpu().double().reshape(-1)
        if not logs.exp().sum().isfinite() or not fills_the_tail(logs.exp().numpy(), alpha):
            raise ValueError("log_weights must be log(f / g), whose exponentials average about 1")
        mean, weights = weighted_mean(sample, logs).item(), logs.exp().numpy()
        var, cvar, interval = _tail(sample, alpha, logs)
        _warn_if_collapsed(sample, var, weights)
        around_var = weighted_quantile_interval(var, values, weights, alpha)
        result = cls(alpha, count, mean, var, cvar, None, around_var, interval, sample)
        result = replace(result, log_weights=logs)
        return replace(result, mean_interval=around(mean, result.mean_terms()))

    def weights(self) -> np.ndarray:
        """Internal: the likelihood ratios, which are ones for plain episodes."""
        logs = self.log_weights
        return np.ones(self.episodes) if logs is None else logs.exp().numpy()

    def play(self) -> str:
        """Internal: "greedy" or "sampled"."""
        return "sampled" if self.batch and not self.batch.greedy else "greedy"

    def first(self, count: int) -> "Evaluation":
        """Internal: of the first episodes alone, to be paired with a smaller evaluation."""
        if count >= self.episodes:
            return self
        logs = None if self.log_weights is None else self.log_weights[:count]
        with unwarned():
            return Evaluation.of(self.returns[:count], self.alpha, log_weights=logs)

    def mean_terms(self) -> np.ndarray:
        """Internal: the terms whose mean is as uncertain as the mean return."""
        return self.weights() * (self.returns.numpy() - self.mean) / self.weights().mean()

    def tail_conditions(self) -> list[dict[str, Any]]:
        """For each `condition`, a `figure` over `all` episodes and over the `tail`.

        It is the share of each outcome of a Bernoulli or a Categorical, and otherwise the median.
        """
        if self.drawn is None:
            return []
        return tail_rows(*self.drawn, self.returns.numpy(), self.weights(), self.var, self.alpha)

    def worst(self, count: int = 5) -> list[dict[str, Any]]:
        """The worst episodes' `id` for `replay`, `return`, `length` and any `conditions`."""
        if count < 0:
            raise ValueError(f"count must be zero or more, got {count}")
        return [self.episode(index) for index in self.returns.argsort(stable=True)[:count].tolist()]

    def replay(self, id: str) -> "Replay":
        """Play an episode that `worst` listed, step by step."""
        if self.replayer is None:
            raise ValueError(
                "only a result that comes straight from evaluate_policy or Run.evaluate can replay"
            )
        return self.replayer(id)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the returns with their tail, and of the CVaR at every alpha."""
        from torch_cvar.evaluation._tail_plots import tail_figure  # It imports this module.

        return tail_figure(self, None)

    def episode(self, index: int) -> dict[str, Any]:
        """Internal: one episode, as `worst` lists it."""
        if self.batch is None or self.lengths is None:
            raise ValueError("these returns were not played by evaluate(), so they have no ids")
        total, length = self.returns[index].item(), int(self.lengths[index])
        row: dict[str, Any] = {
            "id": self.batch.id_of(index, total, length),
            "return": total,
            "length": length,
        }
        if self.drawn is not None:
            values = self.drawn[0].values(self.drawn[1][index])
            row["conditions"] = {name: value.tolist() for name, value in values.items()}
        return row

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {part.name: getattr(self, part.name) for part in fields(self) if part.repr}


def _warn_of_a_thin_tail(alpha: float, count: int) -> None:
    if not has_a_tail(alpha, count):
        Warner()(
            f"At alpha={alpha:g}, {count} episodes have a tail of under one episode, so the CVaR "
            f"is only the worst return, and too high. Play at least {math.ceil(10 / alpha):,}."
        )


def _warn_if_collapsed(returns: Tensor, var: float, weights: np.ndarray) -> None:
    values = returns.numpy()
    parts = weights * (np.maximum(var - values, 0) if values.min() < var else values == var)
    if effective_size(parts) < ENOUGH:
        Warner()(
            f"The tail's effective sample size has collapsed to under {ENOUGH} episodes, so the "
            "CVaR may be too high. Play more episodes, or declare more of what goes wrong as "
            "conditions."
        )


def _tail(returns: Tensor, alpha: float, logs: Tensor | None) -> tuple[float, float, Interval]:
    var = quantile(returns, alpha, logs, silent)
    at, cvar = var.item(), tail_mean(returns, var, alpha, logs).item()
    weights = np.ones(len(returns)) if logs is None else logs.exp().numpy()
    enough = logs is not None or _enough_plain(alpha, len(returns))
    return at, cvar, Tail(returns.numpy(), weights, alpha, at, cvar).interval() if enough else None


def _enough_plain(alpha: float, count: int) -> bool:
    return alpha * count >= ENOUGH - 1e-9


def cvar_by_alpha(result: Evaluation, points: int = 60) -> np.ndarray:
    """Rows of (alpha, CVaR, low, high), from the thinnest tail seen. No interval is NaN."""
    least = 1 / result.episodes if result.log_weights is None else result.alpha / 10
    alphas = np.unique([*np.geomspace(least, 1, points), result.alpha]).tolist()
    returns, order = result.returns.sort()
    logs = None if result.log_weights is None else result.log_weights[order]
    tails = (_tail(returns, min(alpha, 1), logs) for alpha in alphas)
    rows = [(cvar, *(interval or (np.nan, np.nan))) for _, cvar, interval in tails]
    return np.c_[alphas, rows]
