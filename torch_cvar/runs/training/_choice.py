"""Choosing a run's result among its checkpoints, ways of playing and caps.

Successive halving finds the finalists. They then meet the last greedy policy on new episodes, so
the luck that brought them there does not count.
"""

import math
from collections import defaultdict
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

from torch_cvar.algorithms import Purpose, seed_for
from torch_cvar.evaluation import Evaluation, difference, sign_of
from torch_cvar.risk import unwarned
from torch_cvar.runs.training._budget import choice_episodes, interval_episodes, tail_episodes
from torch_cvar.runs.training._contenders import Contender, promising
from torch_cvar.runs.training._contest import Contest, Pool, pooled
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._session import Session

_SCREENING_SHARE = 0.5  # Of the steps. The rest are for the final.
_FINAL_SHARES = 0.5, 1.0  # Of the steps left. Weighted episodes have one part, as each needs a fit.
_SURVIVING = 0.4  # The share of contenders that goes on to the next round.
_BOUNDED_FINALISTS = 3  # Under a bound. Otherwise there is one.
_MARGIN = 0.9  # Of the steps that a round may take, since episodes vary in length.
_FEWEST_FOR_A_MEAN = 10  # Episodes.


class Choice(NamedTuple):
    contender: Contender
    # What it won by: "objective", "mean", "bound", "highest", "limits" or "safest". Or else
    # "unbeaten", "too few" or "off".
    reason: str
    tried: int = 0  # Contenders.
    steps_needed: float = 0  # To choose at all.
    over_start: bool = False  # Whether it had to beat the starting policy, and not the last.
    scenarios: int = 0  # Those that each contender played.
    # Under limits: its validation episodes if it is the "safest", and those of several cautions,
    # from the highest.
    validation: Evaluation | None = None
    trade_off: tuple[Evaluation, ...] = ()
    # A caution of the trade-off that earns far more than the result, and seems within the limits.
    forgone: Evaluation | None = None
    # A candidate that earns more than the result, and seems to meet the bound.
    unconfirmed: Evaluation | None = None


class Chooser:
    def __init__(self, session: Session, judge: Judge, steps: float) -> None:
        self._session, self._judge, self._config = session, judge, session.config
        self._end, self._contest = judge.steps + steps, Contest(session.config)
        self._last = Contender(session.committed)
        start = session.untrained if session.config.init_from else None
        self._start = Contender(start, start.get("greedy", True)) if start else None
        self._played: dict[Any, list[Evaluation]] = defaultdict(list)
        self._rounds, self._episodes_left = 0, choice_episodes(session.config)
        self._fewest = (
            tail_episodes(self._config) if self._config.tail_weight else _FEWEST_FOR_A_MEAN
        )

    def choose(self) -> Choice:
        if self._config.choice_steps == 0 or not self._session.iteration:
            return Choice(self._last, "off")
        defenders, field = [*filter(None, [self._last, self._start])], self._challengers()
        self._judge.measure(self._last, self._steps_left)
        return self._among(defenders, field)

    def result_of(self, contender: Contender) -> Evaluation | None:
        """That of its first round, if it played."""
        return next(iter(self._played.get(contender.key, ())), None)

    def _among(self, defenders: list[Contender], field: list[Contender]) -> Choice:
        wanted = 1 if self._config.bound is None else _BOUNDED_FINALISTS
        finalists = self._screened(field, wanted, defenders)
        # With few steps, the finalists give way to the last policy and the starting one.
        while finalists and self._count(defenders + finalists, self._steps_left) <= self._fewest:
            finalists.pop()
        players = defenders + finalists
        enough = len(players) > 1 and self._count(players, self._steps_left) > self._fewest
        if not (results := self._final(players) if enough else {}):
            return self._too_few(defenders)
        holder = self._last
        # The burden of proof is not on the policy that the user began with.
        if self._start and self._cautious_gain(self._last, self._start) < 0:
            holder = self._start
        winner = self._winner(holder, finalists, results)
        return Choice(
            *winner,
            tried=len(self._played),
            over_start=holder is self._start,
            unconfirmed=self._unconfirmed(results[winner[0].key], results),
        )

    def _unconfirmed(self, chosen: Evaluation, results: dict[Any, Evaluation]) -> Evaluation | None:
        if (bound := self._config.bound) is None:
            return None
        richer = (
            each
            for each in results.values()
            if each.cvar >= bound and sign_of(difference(each, chosen).mean_interval) > 0
        )
        return max(richer, key=lambda each: each.mean, default=None)

    def _too_few(self, defenders: list[Contender]) -> Choice:
        needed = 4 * self._judge.steps_for(interval_episodes(self._config), self._last)
        return Choice(defenders[-1], "too few", steps_needed=needed)

    @property
    def _steps_left(self) -> float:
        return self._end - self._judge.steps

    def _challengers(self) -> list[Contender]:
        """The likeliest to win come first, since few steps allow only a few."""
        kept, last = self._session.kept, self._last
        scored = promising(kept, self._config.bound)
        caps = [last._replace(cap=cap) for cap in self._session.learner.other_caps()]
        unscored = [Contender(each) for each in reversed(kept) if not each["plays"]]
        other_play = [each._replace(greedy=not each.greedy) for each in (last, self._start) if each]
        mixed = zip_longest(scored, [*other_play[:1], *caps, *other_play[1:]], unscored)
        distinct = {each.key: each for row in mixed for each in row if each}
        return [each for key, each in distinct.items() if key != last.key]

    def _screened(
        self, field: list[Contender], wanted: int, defenders: list[Contender]
    ) -> list[Contender]:
        end = self._judge.steps + _SCREENING_SHARE * self._steps_left
        final_steps = self._end - end
        final_count = max(self._count(defenders + field[:wanted], final_steps), 1)

        def count_of(field: list[Contender]) -> int:
            """In the next round. Each round gets an equal part of what is left."""
            rounds, size = 0, len(field)
            while size > wanted:
                rounds, size = rounds + 1, _survivors(size, wanted)
            return self._count(field, (end - self._judge.steps) / rounds, 2 * rounds + self._rounds)

        while len(field) > wanted and count_of(field) < self._fewest:
            field = field[:-1]
        while len(field) > wanted:
            if count := count_of(field):
                played = self._round(field, count)
                field = [each for each in field if each.key in played]
            if field:
                order = self._contest.order([self._pool(each) for each in field], final_count)
                field = [field[place] for place in order[: _survivors(len(field), wanted)]]
        return field

    def _final(self, players: list[Contender]) -> dict[Any, Evaluation]:
        """The first part measures the episodes' lengths, so the second can use the steps left."""
        parts = []
        for share in _FINAL_SHARES[self._config.weighs_evaluations :]:
            count = self._count(players, share * self._steps_left, 1 / share)
            if count and len(part := self._round(players, count)) == len(players):
                parts.append(part)
        if not parts:
            return {}
        return {each.key: pooled([part[each.key] for part in parts]) for each in players}

    def _count(self, players: list[Contender], steps: float, parts: float = 1) -> int:
        """The episodes of each in a round, which may use one of `parts` of the episodes left."""
        most = int(self._episodes_left / parts / len(players))
        return min(self._judge.count_within(_MARGIN * steps, *players), most)

    def _round(self, players: list[Contender], count: int) -> dict[Any, Evaluation]:
        """On new episodes that all share. One that fails, or takes too long, is left out."""
        seed, results = seed_for(self._config.seed, Purpose.CHOICE, self._rounds), {}
        self._rounds += 1
        self._episodes_left -= count * len(players)
        for each in players:
            # Training never played some of these, so their errors must not fail a run that is done.
            optional = each is not self._last and self._session.ranks.size == 1
            result = None
            with unwarned(), suppress(*[Exception] * optional):
                result = self._judge.evaluate_within(self._steps_left, each, count, seed)
            if result is not None:
                results[each.key] = result
                self._played[each.key].append(result)
        return results

    def _pool(self, contender: Contender) -> Pool:
        return Pool.of(self._played[contender.key])

    def _winner(
        self, holder: Contender, finalists: list[Contender], results: dict[Any, Evaluation]
    ) -> tuple[Contender, str]:
        if self._config.bound is not None:
            players = [*filter(None, [self._last, self._start]), *finalists]
            if passed := [each for each in players if self._meets_bound(each, results)]:
                best = max(passed, key=lambda each: results[each.key].mean)
                gain = difference(results[best.key], results[self._last.key]).mean_interval
                stays = any(each is self._last for each in passed) and sign_of(gain) <= 0
                return (self._last, "unbeaten") if stays else (best, "bound")
            finalists = sorted(finalists, key=lambda each: -results[each.key].cvar)
        for each in finalists[:1] + [self._last] * (holder is not self._last):
            cautious = self._cautious_gain(each, holder)
            if reason := self._contest.gain(results[each.key], results[holder.key], cautious):
                return each, reason
        return holder, "unbeaten"

    def _meets_bound(self, contender: Contender, results: dict[Any, Evaluation]) -> bool:
        interval, pool = results[contender.key].cvar_interval, self._pool(contender)
        cautious = self._contest.cautious_value(pool, self._worst(pool))
        return interval is not None and min(interval[0], cautious) >= (self._config.bound or 0)

    def _cautious_gain(self, contender: Contender, other: Contender) -> float:
        """A higher mean may come from a risk that has not shown yet, so that is allowed for."""
        contest, ours, theirs = self._contest, self._pool(contender), self._pool(other)
        if ours.mean <= theirs.mean:
            return contest.value(ours) - contest.value(theirs)
        worst = min(self._worst(ours), self._worst(theirs))
        return contest.cautious_value(ours, worst) - contest.value(theirs)

    def _worst(self, pool: Pool) -> float:
        """The lowest return of any policy whose median is as high: what bold play risks."""
        pools = map(Pool.of, self._played.values())
        seen = [(each.returns.median().item(), each.returns.min().item()) for each in pools]
        plays = (play for each in self._session.kept for play in each["plays"].values())
        seen += [(play["median"], play["worst"]) for play in plays]
        return min(worst for median, worst in seen if median >= pool.returns.median())


def _survivors(count: int, wanted: int) -> int:
    return max(math.ceil(_SURVIVING * count), wanted) if count > 2 else wanted
