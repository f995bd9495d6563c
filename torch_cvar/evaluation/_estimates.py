"""The mean, VaR and CVaR of a policy, with 95% confidence intervals."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_cvar._costs import Cost
from torch_cvar.environments import Conditions, Schedule
from torch_cvar.evaluation._causes import tail_rows
from torch_cvar.evaluation._costs import CostEvaluation
from torch_cvar.evaluation._dependence import Dependence, look_dependent
from torch_cvar.evaluation._groups import identical_groups, overlapping_groups
from torch_cvar.evaluation._ids import BatchId, is_id
from torch_cvar.evaluation._intervals import (
    ENOUGH,
    Interval,
    around,
    has_a_tail,
    has_enough,
    quantile_interval,
    tail_z,
)
from torch_cvar.evaluation._layout import number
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

_MOSTLY_DISTINCT = 0.95  # With a smaller share of distinct episodes, many repeat.
_INDEPENDENT_TAIL = 4  # The fewest tail episodes' worth of dependent ones, for an interval.


@dataclass(frozen=True)
class Evaluation:
    """Estimates from episodes. An interval is None if too few independent ones are behind it.

    The 95% intervals of the mean and the CVaR allow for skew, so they reach further on the side of
    a heavy tail. `cut` counts the episodes that `max_steps` ended, which count with their
    returns so far.

    Under importance sampling the figures are those of the true distribution, while `returns` are
    the proposal's, to be read with `log_weights`.

    An evaluation on recorded data has each episode's scenario in `scenarios`. For a run, `part`
    says whether they are "test", "validation" or "training" ones, or else "unseen" or "partly
    seen". For a run that was trained without scenarios, they are "possibly seen".

    `costs` has a `CostEvaluation` for each cost, by its name.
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
    dependence: Dependence | None = field(default=None, repr=False, compare=False)
    schedule: Schedule | None = field(default=None, repr=False, compare=False)
    fingerprints: np.ndarray | None = field(default=None, repr=False, compare=False)
    costs: dict[str, CostEvaluation] = field(default_factory=dict, repr=False, compare=False)
    replayer: Callable[[str], "Replay"] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"replayer": None}  # It holds the policy and the environment.

    @classmethod
    def of(
        cls,
        returns: Values,
        alpha: float,
        *,
        log_weights: Values | None = None,
        in_time_order: bool | None = None,
    ) -> "Evaluation":
        """From returns that you sampled yourself, with `log(f / g)` if that was from a proposal.

        With `in_time_order`, the intervals allow for dependence between neighbouring returns. By
        default they do so where neighbours are clearly alike.

        >>> Evaluation.of(range(1, 1001), 0.1).cvar
        50.5
        """
        alpha, (sample, logs) = checked_alpha(alpha), checked_batch(returns, log_weights, 0)
        if sample.squeeze().ndim > 1:
            raise ValueError(f"returns must have shape (N,), got {sample.ndim} dimensions")
        sample = sample.detach().cpu().double().reshape(-1)
        logs = None if logs is None else logs.cpu().double().reshape(-1)
        if logs is not None and not (
            logs.exp().sum().isfinite() and fills_the_tail(logs.exp().numpy(), alpha)
        ):
            raise ValueError("log_weights must be log(f / g), whose exponentials average about 1")
        ordered = look_dependent(sample.numpy()) if in_time_order is None else in_time_order
        return cls._estimated(sample, alpha, logs, 1 if ordered else None)

    @classmethod
    def of_episodes(
        cls, returns: Tensor, alpha: float, logs: Tensor | None, schedule: Schedule | None
    ) -> "Evaluation":
        """Internal: from the returns of episodes that were played in any scenarios."""
        if schedule is None:
            return cls.of(returns, alpha, log_weights=logs)
        logs = None if logs is None else logs.double()
        result = cls._estimated(returns.double(), alpha, logs, schedule.repeats)
        return replace(result, schedule=schedule)

    @classmethod
    def _estimated(
        cls, sample: Tensor, alpha: float, logs: Tensor | None, repeats: int | None
    ) -> "Evaluation":
        """`repeats` is that of `Dependence`, or None for independent episodes."""
        count, values = len(sample), sample.numpy()
        var, cvar, interval, dependence = _tail(sample, alpha, logs, repeats)
        warn_if_confidence_level(alpha, Warner())
        if logs is None:
            _warn_of_a_thin_tail(alpha, count)
            mean, around_var = sample.mean(), quantile_interval(values, alpha, tail_z(dependence))
        else:
            mean, weights = weighted_mean(sample, logs), logs.exp().numpy()
            _warn_if_collapsed(sample, var, weights)
            around_var = weighted_quantile_interval(var, values, weights, alpha, tail_z(dependence))
        result = cls(alpha, count, mean.item(), var, cvar, None, around_var, interval, sample)
        result = replace(result, log_weights=logs, dependence=dependence)
        if reason := result.why_no_interval():
            Warner()(reason)
        return replace(result, mean_interval=around(result.mean, result.mean_terms(), dependence))

    def with_costs(self, values: Mapping[Cost, Tensor]) -> "Evaluation":
        """Internal: given each episode's sum of each."""
        costs = {}
        for cost, sums in values.items():
            with unwarned():
                found = self._estimated(
                    0 - sums.double(), cost.alpha or self.alpha, self.log_weights, self.repeats
                )
            found = replace(found, schedule=self.schedule, fingerprints=self.fingerprints)
            costs[cost.name] = CostEvaluation.of(cost, found)
        return replace(self, costs=costs)

    def cost_values(self, count: int | None = None) -> dict[Cost, Tensor]:
        """Internal: as `with_costs` takes them, for the first episodes or for all."""
        return {each.cost: each.values[:count] for each in self.costs.values()}

    @property
    def repeats(self) -> int | None:
        """Internal: the episodes of each scenario, or None if the episodes are independent."""
        return self.dependence and self.dependence.repeats

    @property
    def scenarios(self) -> list[Any] | None:
        return self.schedule and self.schedule.values()

    @property
    def part(self) -> str | None:
        return self.schedule and self.schedule.part

    @cached_property
    def distinct(self) -> int | None:
        """How many episodes differ in some observation or reward, where that is known."""
        return None if self.fingerprints is None else len(np.unique(self.fingerprints))

    def why_no_interval(self) -> str | None:
        """Internal: a sentence, if dependence has left the CVaR without an interval."""
        found = self.dependence
        if found is None or self.cvar_interval or not has_a_tail(self.alpha, self.episodes):
            return None
        tail = self.alpha * self.episodes / found.inflation
        return (
            f"The CVaR has no interval, since the independent tail is too small: these "
            f"{found.scenarios:,} {'scenarios' if self.schedule else 'returns'} are worth about "
            f"{found.independent_scenarios:,.0f} independent ones, with {number(tail, 2)} in the "
            "tail. An interval takes more data, or a larger alpha."
        )

    def at(self, alpha: float) -> "Evaluation":
        """Internal: the same episodes, for another tail."""
        if alpha == self.alpha:
            return self
        other = self._estimated(self.returns, alpha, self.log_weights, self.repeats)
        names = "cut", "lengths", "batch", "drawn", "schedule", "fingerprints", "replayer"
        other = replace(other, **{name: getattr(self, name) for name in names})
        return other.with_costs(self.cost_values())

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
            result = Evaluation.of(self.returns[:count], self.alpha, log_weights=logs)
        return result.with_costs(self.cost_values(count))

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

    def worst(self, count: int = 5, by: str | None = None) -> list[dict[str, Any]]:
        """The worst episodes' `id` for `replay`, `return`, `length`, `costs` and `conditions`.

        They are those with the lowest return, or with the most of the cost that `by` names.

        An episode that repeats exactly is listed once, with its `count`. With scenarios, a row has
        its `scenario`, and stands for the `count` episodes of the tail that overlap with it. Their
        scenarios run `from` one `to` another.
        """
        if count < 0:
            raise ValueError(f"count must be zero or more, got {count}")
        rows = []
        for group in self.worst_groups(count, by):
            rows.append(row := self.episode(group[0]) | {"count": len(group)})
            if self.schedule:
                row |= {
                    "from": self.schedule.value(min(group)),
                    "to": self.schedule.value(max(group)),
                }
        return rows

    def worst_groups(self, count: int, by: str | None = None) -> list[list[int]]:
        """Internal: the places of the episodes behind each row of `worst`, with the worst first."""
        if by is not None and by not in self.costs:
            raise ValueError(f"this evaluation has no cost {by!r}: ask for it with costs=[{by!r}]")
        ranked = self if by is None else self.costs[by].as_return
        returns = ranked.returns.numpy()
        var = ranked.var if ranked.alpha < 1 or by is None else ranked.mean
        if self.schedule and self.lengths is not None:
            groups = overlapping_groups(returns, var, self.schedule, int(self.lengths.max()))
        else:
            groups = identical_groups(returns, self.fingerprints)
        return list(islice(groups, count))

    def replay(self, id: Any) -> "Replay":
        """Play an episode again, step by step, by its id in `worst` or by its scenario."""
        if self.replayer is None:
            raise ValueError(
                "only a result that comes straight from evaluate_policy or Run.evaluate can replay"
            )
        return self.replayer(self.id_of(id) if self.schedule and not is_id(id) else str(id))

    def id_of(self, scenario: Any) -> str:
        """Internal: that of the scenario's worst episode."""
        assert self.schedule is not None
        places = self.schedule.episodes_of(scenario)
        return self.episode(places.start + int(self.returns[places].argmin()))["id"]

    def plot(self) -> "Figure":
        """A Matplotlib figure of the returns with their tail, and of the CVaR at every alpha."""
        from torch_cvar.evaluation._tail_plots import tail_figure  # It imports this module.

        return tail_figure(self, None)

    def episode(self, index: int) -> dict[str, Any]:
        """Internal: one episode, as `worst` lists it."""
        if self.batch is None or self.lengths is None:
            raise ValueError("these returns were not played by evaluate(), so they have no ids")
        total, length = self.returns[index].item(), int(self.lengths[index])
        row: dict[str, Any] = {"scenario": self.schedule.value(index)} if self.schedule else {}
        row |= {
            "id": self.batch.id_of(index, total, length),
            "return": total,
            "length": length,
        }
        if self.costs:
            row["costs"] = {name: each.values[index].item() for name, each in self.costs.items()}
        if self.drawn is not None:
            values = self.drawn[0].values(self.drawn[1][index])
            row["conditions"] = {name: value.tolist() for name, value in values.items()}
        return row

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        figures = {part.name: getattr(self, part.name) for part in fields(self) if part.repr}
        if self.dependence:
            figures["block_length"] = self.dependence.block
        if self.schedule:
            figures["scenarios"] = self.schedule.as_dict()
        elif self.distinct and self.distinct < _MOSTLY_DISTINCT * self.episodes:
            figures["distinct"] = self.distinct
        costs = {name: each.as_dict() for name, each in self.costs.items()}
        return figures | ({"costs": costs} if costs else {})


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


def _tail(
    returns: Tensor, alpha: float, logs: Tensor | None, repeats: int | None
) -> tuple[float, float, Interval, Dependence | None]:
    var, values = quantile(returns, alpha, logs, silent), returns.numpy()
    at, cvar = var.item(), tail_mean(returns, var, alpha, logs).item()
    weights = np.ones(len(returns)) if logs is None else logs.exp().numpy()
    dependence = Dependence.of(values, weights, at, repeats) if repeats else None
    in_tail = alpha * len(returns) if logs is None else effective_size(weights * (values <= at))
    enough = logs is not None or in_tail >= ENOUGH - 1e-9
    if dependence:
        enough &= in_tail / dependence.inflation >= _INDEPENDENT_TAIL
        enough &= has_enough(len(returns), dependence)
    interval = Tail(values, weights, alpha, at, cvar, dependence).interval() if enough else None
    return at, cvar, interval, dependence


def cvar_by_alpha(result: Evaluation, points: int = 60) -> np.ndarray:
    """Rows of (alpha, CVaR, low, high), from the thinnest tail seen. No interval is NaN."""
    least = 1 / result.episodes if result.log_weights is None else result.alpha / 10
    alphas = np.unique([*np.geomspace(least, 1, points), result.alpha]).tolist()
    repeats = result.repeats
    # Sorted returns are quicker, where their order means nothing.
    order = slice(None) if repeats else result.returns.argsort()
    returns = result.returns[order]
    logs = None if result.log_weights is None else result.log_weights[order]
    tails = (_tail(returns, min(alpha, 1), logs, repeats) for alpha in alphas)
    rows = [(cvar, *(interval or (np.nan, np.nan))) for _, cvar, interval, _ in tails]
    return np.c_[alphas, rows]
