"""How much better one policy is than another, with 95% confidence intervals."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cvar.evaluation._costs import CostEvaluation, negated
from torch_cvar.evaluation._dependence import Dependence
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._intervals import Interval
from torch_cvar.evaluation._layout import Estimate
from torch_cvar.evaluation._tails import Tail, difference_interval, paired
from torch_cvar.risk import quantile, silent, tail_mean, unwarned

_SHUFFLES, _SHUFFLED_RETURNS = (200, 1000), 2_000_000  # Long samples are shuffled less often.
VERDICTS = {1: "safer", -1: "riskier", 0: "cannot tell"}


class Difference(NamedTuple):
    """How much higher one policy's figures are than another's."""

    mean: float
    cvar: float
    mean_interval: Interval
    cvar_interval: Interval


def estimate_of(result: Any, figure: str) -> Estimate:
    """The "mean", "var" or "cvar" of an `Evaluation` or a `Difference`."""
    return Estimate(getattr(result, figure), getattr(result, f"{figure}_interval"))


def difference(result: Evaluation, baseline: Evaluation) -> Difference:
    """From as many episodes of each. On shared seeds, their common randomness cancels."""
    mean, cvar = result.mean - baseline.mean, result.cvar - baseline.cvar
    dependence = joint_dependence(result, baseline)
    interval = paired(mean, result.mean_terms() - baseline.mean_terms(), dependence)
    if not (result.cvar_interval and baseline.cvar_interval):
        return Difference(mean, cvar, interval, None)
    ours, theirs = (
        Tail(each.returns.numpy(), each.weights(), each.alpha, each.var, each.cvar, each.dependence)
        for each in (result, baseline)
    )
    if dependence:
        dependence = dependence.allowing_for(ours.terms(result.var) - theirs.terms(baseline.var))
    return Difference(mean, cvar, interval, difference_interval(ours, theirs, dependence))


def joint_dependence(result: Evaluation, baseline: Evaluation) -> Dependence | None:
    """For episodes in pairs: the longest reach of either one's returns, or of their gaps."""
    known = [each.dependence for each in (result, baseline) if each.dependence]
    if not known:
        return None
    longest = max(known, key=lambda each: (each.repeats, each.reach))
    return longest.allowing_for(result.mean_terms() - baseline.mean_terms())


def _independent_difference(result: Evaluation, baseline: Evaluation) -> Difference:
    """Each end adds the two intervals' own reaches in quadrature, which keeps their skew.

    A short sample may have missed the disasters that the other shows. So each interval also reaches
    as far as chance would, if both samples had one shape.
    """
    gaps, intervals = [], list[Interval]()
    for figure, by_chance in zip(("mean", "cvar"), _chance_gaps(result, baseline), strict=True):
        (ours, around_ours), (theirs, around_theirs) = (
            estimate_of(each, figure) for each in (result, baseline)
        )
        gaps.append(gap := ours - theirs)
        if around_ours and around_theirs:
            below = math.hypot(ours - around_ours[0], around_theirs[1] - theirs)
            above = math.hypot(around_ours[1] - ours, theirs - around_theirs[0])
            intervals.append((gap - max(below, by_chance[1]), gap + max(above, -by_chance[0])))
        else:
            intervals.append(None)
    return Difference._make([*gaps, *intervals])


def _chance_gaps(result: Evaluation, baseline: Evaluation) -> list[list[float]]:
    """For the mean and the CVaR: the middle 95% of the gaps, with the returns dealt at random."""
    if result.log_weights is not None or baseline.log_weights is not None:
        return [[0, 0], [0, 0]]
    pooled = torch.cat([each.returns - each.returns.median() for each in (result, baseline)])
    random, gaps = np.random.default_rng(0), []
    # Dependent returns are dealt in blocks.
    block = max(d.block * d.repeats if (d := each.dependence) else 1 for each in (result, baseline))
    for _ in range(np.clip(_SHUFFLED_RETURNS // len(pooled), *_SHUFFLES)):
        starts = block * random.permutation(-(-len(pooled) // block))
        places = (starts[:, None] + np.arange(block)).ravel()
        dealt = pooled[places[places < len(pooled)]].tensor_split([result.episodes])
        figures = [
            [
                part.mean(),
                tail_mean(part, quantile(part, result.alpha, None, silent), result.alpha, None),
            ]
            for part in dealt
        ]
        gaps.append(np.subtract(*np.array(figures)))
    # Slightly wider, as a gap that chance gives exactly must not pass by rounding.
    return (np.quantile(gaps, [0.025, 0.975], axis=0).T * (1 + 1e-9)).tolist()


def sign_of(interval: Interval) -> int:
    """1 if it lies above zero, -1 if below, and otherwise 0."""
    low, high = interval or (0, 0)
    return (low > 0) - (high < 0)


class CostComparison(NamedTuple):
    """As `Comparison`, for a cost. The candidate is "safer" if its CVaR is clearly lower."""

    verdict: str
    cvar_difference: float
    cvar_interval: Interval
    mean_difference: float
    mean_interval: Interval


def _cost_comparison(
    baseline: CostEvaluation, candidate: CostEvaluation, subtract: Any
) -> CostComparison:
    with unwarned():
        found = subtract(candidate.as_return, baseline.as_return.at(candidate.alpha))
    cvar, interval = estimate_of(found, candidate.figure.lower())
    verdict = VERDICTS[sign_of(interval)]
    return CostComparison(
        verdict, 0 - cvar, negated(interval), 0 - found.mean, negated(found.mean_interval)
    )


@dataclass(frozen=True)
class Comparison:
    """What `compare` gives. A difference is the candidate's figure less the baseline's.

    Attributes:
        verdict: "safer" or "riskier" if `cvar_interval` lies on one side of zero, and otherwise
            "cannot tell".
        cvar_interval, mean_interval: The 95% intervals of the differences. One is None if there are
            too few episodes for it.
        paired: Whether the episodes were compared one to one.
        baseline, candidate: The `Evaluation` of each.
        costs: A `CostComparison` for each cost that both have, by its name.
    """

    verdict: str
    cvar_difference: float
    cvar_interval: Interval
    mean_difference: float
    mean_interval: Interval
    paired: bool
    baseline: Evaluation = field(repr=False)
    candidate: Evaluation = field(repr=False)
    costs: dict[str, CostComparison] = field(default_factory=dict, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        figures = vars(self) | {"baseline": self.baseline.as_dict()}
        figures |= {"candidate": self.candidate.as_dict()}
        costs = {name: each._asdict() for name, each in figures.pop("costs").items()}
        return figures | ({"costs": costs} if costs else {})


def share_episodes(first: Evaluation, second: Evaluation) -> bool:
    """Whether both played the same scenarios, or without any, the same seeds."""
    if first.schedule or second.schedule:
        return first.scenarios == second.scenarios
    played = [each.batch and (each.batch.seed, each.episodes) for each in (first, second)]
    return played[0] is not None and played[0] == played[1]


def comparison_of(baseline: Evaluation, candidate: Evaluation, *, paired: bool) -> Comparison:
    if paired and baseline.episodes != candidate.episodes:
        raise ValueError(
            f"paired returns must be as many, got {baseline.episodes:,} and {candidate.episodes:,}"
        )
    if (
        paired
        and baseline.schedule
        and candidate.schedule
        and not share_episodes(baseline, candidate)
    ):
        raise ValueError("these evaluations are of different scenarios, so they cannot be paired")
    subtract = difference if paired else _independent_difference
    found = subtract(candidate, baseline)
    verdict = VERDICTS[sign_of(found.cvar_interval)]
    costs = {
        name: _cost_comparison(baseline.costs[name], each, subtract)
        for name, each in candidate.costs.items()
        if name in baseline.costs
    }
    figures = found.cvar, found.cvar_interval, found.mean, found.mean_interval
    return Comparison(verdict, *figures, paired, baseline, candidate, costs)
