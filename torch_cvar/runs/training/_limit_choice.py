"""Choosing the best reward whose limits hold. docs/algorithms.md explains the method."""

import math
import sys
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from torch_cvar.evaluation import Evaluation
from torch_cvar.runs.training._budget import interval_episodes, tail_episodes
from torch_cvar.runs.training._cautions import CautionSearch, Round, highest_excess, holds
from torch_cvar.runs.training._choice import Choice, Chooser
from torch_cvar.runs.training._contenders import NEAR_THE_LIMIT, Contender, excess_of, ranked
from torch_cvar.runs.training._contest import ONE_SIDED_Z, pooled

# The cautions that are tried first: with the caps that go with them, and with the highest caps.
_SWEEPS = {False: (-2.0, -0.75, 0.25, 1.25, 3.0), True: (-0.25, 1.0, 2.5)}
_BOLDEST, _SAFEST = -4.0, 6.0
_SWEEP_SHARE = 0.035  # Of the steps, for each of those and for each rival.
_RIVALS, _ROUNDS = 2, 8
_START_SHARE = 0.3  # Of the steps left, to confirm a starting policy or a rival.
_SPARE_ROUND, _RETREAT = 0.7, 0.5  # The size of a second chance, and the caution that it adds.
_COSTLY_MARGIN = 0.25  # Of the range of what the sweep earns.
_POOLED_SHARE = 0.7  # Of the rounds' episodes, that usually count for the caution that is chosen.


class _Family(NamedTuple):
    """One policy at all its cautions, with a search for each limit."""

    base: Contender
    searches: list[CautionSearch]


class _Found(NamedTuple):
    contender: Contender
    result: Evaluation  # Of the nearest caution that was played.


class LimitChooser(Chooser):
    def _among(self, defenders: list[Contender], field: list[Contender]) -> Choice:
        self._names = list(self._config.limits or ())
        self._contenders: dict[Any, Contender] = {}
        if not (base := self._swept_base(defenders[1:])):
            return self._too_few(defenders)
        trade_off = tuple(map(self._result, self._swept(base)[::-1]))
        start, found = self._confirmed_start(base), self._calibrated(base)
        about: dict[str, Any] = {"tried": len(self._played), "trade_off": trade_off}
        if scenarios := self._judge.positions:
            most = max(each[-1].episodes for each in self._played.values() if each)
            about["scenarios"] = min(most, len(scenarios))
        if start and not (found and self._beats(found.result, self._result(start))):
            return Choice(start, "unbeaten", **about)
        played = [each for each in self._contenders.values() if self._played[each.key]]
        if not found and (passed := [each for each in played if self._holds(each)]):
            best = max(passed, key=self._assured)
            found = _Found(best, self._result(best))
        if found:
            forgone = self._forgone(trade_off, found.result)
            return Choice(found.contender, "limits", forgone=forgone, **about)
        safest = min(played, key=lambda x: (highest_excess(self._result(x)), -self._assured(x)))
        validation = self._result(safest)
        if scenarios:
            about["scenarios"] = min(validation.episodes, len(scenarios))
        forgone = self._forgone(trade_off, validation)
        return Choice(safest, "safest", validation=validation, forgone=forgone, **about)

    def _forgone(self, sweep: tuple[Evaluation, ...], chosen: Evaluation) -> Evaluation | None:
        """The best caution that seems within the limits, if the margin for error cost much."""
        within = (each for each in sweep if excess_of(each) <= 0 and self._beats(each, chosen))
        if (best := max(within, key=self._assured_by, default=None)) is None:
            return None
        values = [self._contest.estimate(each)[0] for each in (best, chosen, *sweep)]
        return best if values[0] - values[1] > _COSTLY_MARGIN * np.ptp(values) else None

    def _swept_base(self, others: list[Contender]) -> Contender | None:
        """The last greedy policy or a clearly better rival, once it has played its sweeps."""
        base, rivals = self._last, self._rivals()
        players = self._both_sweeps(base) + rivals + others
        count = max(
            self._affordable(players, _SWEEP_SHARE * len(players)), tail_episodes(self._config)
        )
        if self._affordable(players, 1) < count or not self._play(players, count):
            return None
        rival = max(rivals, key=lambda each: self._lead(each, base), default=None)
        # Under several limits the sweep understates the base, so a rival must be the safest.
        enough = ONE_SIDED_Z if len(self._names) == 1 else sys.float_info.max
        if not rival or self._lead(rival, base) <= enough:
            return base
        players = self._both_sweeps(rival)
        return (
            rival
            if self._affordable(players, 0.5) >= count and self._play(players, count)
            else base
        )

    def _rivals(self) -> list[Contender]:
        """The checkpoints and ways of playing that did better than the last one in training."""
        order = ranked(self._session.kept, None)
        keys = [each.key for each in order]
        return order[: keys.index(self._last.key) if self._last.key in keys else None][:_RIVALS]

    def _swept(self, base: Contender) -> list[Contender]:
        return [base._replace(caution=(x,) * len(self._names)) for x in _SWEEPS[base.highest_caps]]

    def _bases(self, base: Contender) -> list[Contender]:
        """Where a cost comes in lumps, it can be best never to pass the limit at all."""
        has_caps = any(cost.alpha != 1 for cost in self._config.limited_costs)
        return [base, *[base._replace(highest_caps=True)] * has_caps]

    def _both_sweeps(self, base: Contender) -> list[Contender]:
        return [each for one in self._bases(base) for each in self._swept(one)]

    def _affordable(self, players: list[Contender], share: float) -> int:
        """The episodes of each, in this share of what is left."""
        count = self._count(players, share * self._steps_left, 1 / share)
        return min(count, len(self._judge.positions)) if self._judge.positions else count

    def _play(self, players: list[Contender], count: int) -> bool:
        """Whether all that have a caution got through their episodes."""
        self._contenders |= {each.key: each for each in players}
        played = self._round(players, count)
        return all(each.key in played for each in players if each.caution)

    def _result(self, contender: Contender) -> Evaluation:
        rounds = self._played[contender.key]
        return rounds[-1] if self._judge.positions else pooled(rounds)

    def _holds(self, contender: Contender) -> bool:
        costs = self._result(contender).costs
        return all(holds(costs[name]) for name in self._names)

    def _assured(self, contender: Contender) -> float:
        return self._assured_by(self._result(contender))

    def _assured_by(self, result: Evaluation) -> float:
        value, error = self._contest.estimate(result)
        return value - ONE_SIDED_Z * error

    def _beats(self, result: Evaluation, other: Evaluation) -> bool:
        (ours, error), (theirs, other_error) = map(self._contest.estimate, (result, other))
        return ours - theirs > ONE_SIDED_Z * math.hypot(error, other_error)

    def _lead(self, contender: Contender, base: Contender) -> float:
        """In standard errors, over what the base earns at the limit or at as high an excess."""
        if not self._played[contender.key]:
            return -math.inf
        result, sweep = self._result(contender), map(self._result, self._swept(base))
        points = sorted((excess_of(each), self._contest.estimate(each)[0]) for each in sweep)
        (excesses, values), excess = np.transpose(points), max(excess_of(result), 0)
        if excess < excesses[0]:
            return math.inf
        if excess > NEAR_THE_LIMIT:
            return -math.inf
        value, error = self._contest.estimate(result)
        gain = value - np.interp(excess, excesses, np.maximum.accumulate(values))
        return float(gain / (math.sqrt(2) * error + 1e-9 * abs(value) + 1e-300))

    def _confirmed_start(self, base: Contender) -> Contender | None:
        """The starting policy, if it may be as good as the base, and its limits hold."""
        if (start := self._start) is None or not self._played[start.key]:
            return None
        is_close = self._lead(start, base) > -ONE_SIDED_Z
        if is_close and (count := self._affordable([start], _START_SHARE)):
            self._play([start], count)
        return start if self._holds(start) else None

    def _calibrated(self, base: Contender) -> _Found | None:
        """The best of its families, each at the least caution that meets the limits."""
        rounds = _ROUNDS
        while rounds > 1 and self._affordable([base], 1 / rounds) < self._worthwhile():
            rounds -= 1
        # Scenarios are not pooled, so a single round that narrowly fails needs a second chance.
        spare = _SPARE_ROUND * (rounds == 1 and bool(self._judge.positions))
        count = self._affordable([base], 1 / (rounds + spare))
        evidence = count if self._judge.positions else max(_POOLED_SHARE * rounds, 1) * count
        usual, *others = families = [*map(self._family, self._bases(base))]
        family, latest, rival = usual, None, None
        for left in range(rounds, 0, -1):
            if left == rounds // 2 and latest:
                family = next((each for each in others if self._promises(each, latest)), usual)
                rival = self._confirmed_rival(usual)
            count = self._affordable([base], 1 / (left + spare))
            cautions = tuple(each.next_caution(evidence) for each in family.searches)
            latest = self._next_round(family, count, cautions) or latest
        if not (rival or any(map(self._least_cautious, families))):
            cautions = tuple(each + _RETREAT for each in cautions)
            self._next_round(family, self._affordable([base], 1), cautions)
        found = filter(None, [*map(self._least_cautious, families), rival])
        return max(found, key=lambda each: self._assured_by(each.result), default=None)

    def _confirmed_rival(self, family: _Family) -> _Found | None:
        """Where the cost jumps past its limit between two cautions, a rival may lie in the gap."""
        safe = (x.result for x in family.searches[0].rounds if excess_of(x.result) <= 0)
        best = max(safe, key=self._assured_by, default=None)
        for rival in (each for each in self._rivals() if self._played[each.key]):
            result = self._result(rival)
            if best and excess_of(result) <= 0 and self._beats(result, best):
                if count := self._affordable([rival], _START_SHARE):
                    self._play([rival], count)
                return _Found(rival, self._result(rival)) if self._holds(rival) else None
        return None

    def _family(self, base: Contender) -> _Family:
        results = [*map(self._result, swept := self._swept(base))]
        sweep = [Round.for_each_limit(x.caution or (), self._result(x))[0] for x in swept]
        values, errors = np.transpose([*map(self._contest.estimate, results)])
        # Boldness that earns nothing only adds risk.
        enough = values.max() - errors.min() / 4
        boldest = max(each.caution for each in compress(sweep, values >= enough))
        boldest = _BOLDEST if boldest == _SWEEPS[False][0] else boldest
        return _Family(base, [CautionSearch(name, sweep, boldest, _SAFEST) for name in self._names])

    def _promises(self, family: _Family, latest: Evaluation) -> bool:
        """Whether its sweep has earned clearly more within the limits than this round did."""
        results = map(self._result, self._swept(family.base))
        return any(excess_of(each) <= 0 and self._beats(each, latest) for each in results)

    def _next_round(
        self, family: _Family, count: int, cautions: tuple[float, ...]
    ) -> Evaluation | None:
        tried = family.base._replace(caution=cautions)
        earlier = self._played.get(tried.key, [])
        if self._judge.positions and any(each.episodes >= count for each in earlier):
            return earlier[-1]
        if not (count and self._play([tried], count)):
            return None
        result = self._played[tried.key][-1]
        for search, own in zip(
            family.searches, Round.for_each_limit(cautions, result), strict=True
        ):
            search.rounds.append(own)
        return result

    def _least_cautious(self, family: _Family) -> _Found | None:
        base, searches = family
        cautions = tuple(x for each in searches if (x := each.least_caution()) is not None)
        if len(cautions) < len(searches):
            return None
        if len(searches[0].rounds) == len(self._swept(base)):  # It has played only equal cautions.
            cautions = (max(cautions),) * len(cautions)
        played: Any = zip(*(each.rounds for each in searches), strict=True)
        nearest = min(played, key=lambda rounds: math.dist([x.caution for x in rounds], cautions))
        result = self._result(base._replace(caution=tuple(each.caution for each in nearest)))
        return _Found(base._replace(caution=cautions), result)

    def _worthwhile(self) -> int:
        """The fewest episodes for a round."""
        wanted = interval_episodes(self._config)
        return min(8 * wanted, len(self._judge.positions)) if self._judge.positions else wanted // 2
