"""The least caution at which one limit holds, from the rounds that have been played.

It rests on one assumption: more caution does not raise the cost. So the episodes of a bolder round
are evidence for a more careful policy, even where the cost's CVaR moves in jumps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from torch_cvar.evaluation import CostEvaluation, Evaluation, Z
from torch_cvar.runs.training._contest import ONE_SIDED_Z, pooled

STEP = 0.0625  # Between the cautions that are tried.
_LONGEST_MOVE = 0.75  # Between two rounds, where the curve may be far off.
_AIM = 1.9  # The search aims this many standard errors under the limit.
_WINDOWS = 0.25, 0.75  # How much bolder the rounds that are pooled may be.
_SLOPE_SHARE = 0.7  # Of the fitted slope, that is credited for being more careful than the pool.
_MOST_CREDIT = 0.9  # Of the pool's margin for error.


class Round(NamedTuple):
    caution: float
    result: Evaluation
    others: float = 0.0  # The mean caution of any other limits.

    @classmethod
    def for_each_limit(cls, cautions: Sequence[float], result: Evaluation) -> list["Round"]:
        rest = max(len(cautions) - 1, 1)
        return [cls(own, result, (sum(cautions) - own) / rest) for own in cautions]


def margin_of(cost: CostEvaluation) -> float:
    """What a one-sided 95% bound adds to the estimate."""
    if cost.cvar_interval is None or (cost.verdict != "met" and not np.ptp(cost.cvar_interval)):
        return math.inf
    return (cost.cvar_interval[1] - cost.cvar) * ONE_SIDED_Z / Z


def holds(cost: CostEvaluation, credit: float = 0) -> bool:
    """Whether it is within its limit with 95% confidence."""
    assert cost.limit is not None
    margin = margin_of(cost)
    bound = cost.cvar + margin - min(credit, _MOST_CREDIT * margin)
    return cost.verdict == "met" or (cost.verdict != "not met" and bound <= cost.limit)


def highest_excess(result: Evaluation) -> float:
    """The largest share by which a cost may be over its limit, as a small sample can be lucky."""
    margin = ONE_SIDED_Z / math.sqrt(result.episodes)
    limited = (cost for cost in result.costs.values() if cost.limit is not None)
    return max(x.excess + margin * _deviation(x) / (abs(x.limit or 0) or 1) for x in limited)


def _deviation(cost: CostEvaluation) -> float:
    """The standard error of its CVaR, times the root of the number of episodes."""
    values, dependence = cost.values.numpy(), cost.as_return.dependence
    gaps = values - cost.mean if cost.alpha == 1 else np.maximum(values - cost.var, 0) / cost.alpha
    return (cost.as_return.weights() * gaps).std() * math.sqrt(
        dependence.inflation if dependence else 1
    )


class CautionSearch:
    """
    Attributes:
        rounds: Those so far. Add each new one.
    """

    def __init__(self, name: str, sweep: list[Round], boldest: float, safest: float) -> None:
        """The rounds of the `sweep` share their episodes."""
        self._name, self.rounds, self._sweep = name, list(sweep), sweep
        self._grid = np.arange(boldest, safest + STEP / 2, STEP)
        self._limit = self._cost(sweep[0]).limit or 0.0

    def next_caution(self, episodes: float) -> float:
        """Where the limit should just be shown to hold, once this many episodes have been there."""
        nearest = min(self.rounds, key=lambda each: abs(self._cost(each).cvar - self._limit))
        error = _deviation(self._cost(nearest)) / math.sqrt(episodes)
        passing = self._curve() <= self._limit - _AIM * error
        wanted = self._grid[passing.argmax() if passing.any() else -1].item()
        if len(self.rounds) == len(self._sweep):
            return max(wanted, self._sweep[0].caution)
        latest = self.rounds[-1].caution
        if not all(map(self._is_comparable, self.rounds)):
            wanted = min(wanted, latest + _LONGEST_MOVE)
        return max(wanted, latest - _LONGEST_MOVE)

    def least_caution(self) -> float | None:
        """At which the limit holds with 95% confidence, if there is any."""
        slopes, known = self._slopes(), dict[tuple[int, ...], CostEvaluation]()
        for caution, slope in zip(self._grid.tolist(), slopes, strict=True):
            for window in _WINDOWS:
                if not (places := self._poolable(caution - window, caution)):
                    continue
                rounds = [self.rounds[at] for at in places]
                if places not in known:
                    known[places] = pooled([each.result for each in rounds]).costs[self._name]
                sizes = [each.result.episodes for each in rounds]
                gap = caution - np.average([each.caution for each in rounds], weights=sizes)
                if holds(known[places], _SLOPE_SHARE * slope * gap):
                    return caution
        return None

    def _cost(self, played: Round) -> CostEvaluation:
        return played.result.costs[self._name]

    def _is_comparable(self, played: Round) -> bool:
        """Whether the other limits had about their present caution, which moves this cost too."""
        only_swept = len(self.rounds) == len(self._sweep)
        return only_swept or abs(played.others - self.rounds[-1].others) <= _WINDOWS[1]

    def _poolable(self, boldest: float, safest: float) -> tuple[int, ...]:
        """The places of rounds between these cautions. Scenarios give new evidence only once."""
        places = [
            at
            for at, each in enumerate(self.rounds)
            if boldest <= each.caution <= safest and self._is_comparable(each)
        ]
        if self.rounds[0].result.schedule:
            return tuple(at for at in places if self.rounds[at].caution == safest)[-1:]
        swept = [at for at in places if at < len(self._sweep)]
        return tuple(at for at in places if at not in swept[:-1])

    def _curve(self) -> np.ndarray:
        """The CVaR at each caution of the grid, by centred isotonic regression."""
        rounds = [*filter(self._is_comparable, self.rounds)]
        cautions = sorted({each.caution for each in rounds})
        groups = [[each for each in rounds if each.caution == x] for x in cautions]
        sizes = np.array([sum(each.result.episodes for each in group) for group in groups])
        cvars = [
            sum(self._cost(x).cvar * x.result.episodes for x in group) for group in groups
        ] / sizes
        fit = isotonic_regression(cvars, weights=sizes, increasing=False)
        centres = np.add.reduceat(sizes * cautions, fit.blocks[:-1]) / fit.weights
        return np.interp(self._grid, centres, fit.x[fit.blocks[:-1]])

    def _slopes(self) -> np.ndarray:
        """How fast the CVaR falls at each caution of the grid, between the sweep's rounds."""
        cautions = np.array([each.caution for each in self._sweep])
        cvars = np.array([self._cost(each).cvar for each in self._sweep])
        falls = np.maximum(-np.diff(cvars) / np.diff(cautions), 0)
        return np.append(falls, 0)[cautions.searchsorted(self._grid) - 1]
