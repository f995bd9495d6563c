"""Choosing a run's result on its validation scenarios.

There are no new episodes for a final, and the last policy is the likeliest to have overfitted. So
all contenders play the same scenarios once, and the best one wins. Only the policy that the user
began with must be beaten by more than chance.
"""

from typing import Any

import torch

from torch_cvar.evaluation import Evaluation
from torch_cvar.risk import unwarned
from torch_cvar.runs.training._choice import Choice, Chooser
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._contest import STEADY_TAIL

_TRIED_FOR_CHANCE = 16  # Scenarios.


class ScenarioChooser(Chooser):
    def _among(self, defenders: list[Contender], field: list[Contender]) -> Choice:
        scenarios = len(self._judge.positions or ())
        if not self._start and self._session.untrained:  # It may be that nothing learned holds.
            field.insert(2, Contender(self._session.untrained))
        players = defenders + field
        # The best of many on a few scenarios is only the luckiest, so the field gives way first.
        for least, tail in (len(defenders) + 1, STEADY_TAIL), (0, 1):
            fewest = min(tail * self._fewest, scenarios)
            while len(players) > least and self._count(players, self._steps_left) < fewest:
                players.pop()
        if len(players) < 2:
            return self._too_few(defenders)
        if self._count(players, self._steps_left) >= 2 * scenarios and self._has_chance():
            count = self._count(players, self._steps_left)
        else:
            count = min(self._count(players, self._steps_left), scenarios)
        results = self._round(players, count)
        if any(each.key not in results for each in defenders):
            return self._too_few(defenders)
        best = self._best([each for each in players if each.key in results], results)
        return Choice(
            *best,
            len(results),
            over_start=True,
            scenarios=min(count, scenarios),
            unconfirmed=self._unconfirmed(results[best[0].key], results),
        )

    def _has_chance(self) -> bool:
        """Whether a scenario's episodes differ, so that playing it again tells more."""
        count = min(_TRIED_FOR_CHANCE, len(self._judge.positions or ()))
        with unwarned():
            first, second = (self._judge.evaluate(self._last, count, x, plain=True) for x in (0, 1))
        return not torch.equal(first.returns, second.returns)

    def _best(
        self, players: list[Contender], results: dict[Any, Evaluation]
    ) -> tuple[Contender, str]:
        bounded = self._config.bound is not None
        if passed := [each for each in players if bounded and self._meets_bound(each, results)]:
            return max(passed, key=lambda each: results[each.key].mean), "bound"
        best = max(players, key=lambda each: self._contest.merit(self._pool(each)))
        if (start := self._start) is None:
            return best, "highest"
        cautious = self._cautious_gain(best, start)
        reason = self._contest.gain(results[best.key], results[start.key], cautious)
        return (best, reason) if reason else (start, "unbeaten")
