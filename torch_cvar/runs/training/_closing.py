"""The end of a run: choosing its result, and judging that on other episodes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch_cvar.algorithms import Purpose, seed_for
from torch_cvar.algorithms.capped import MemoryCheck
from torch_cvar.evaluation import Comparison, Evaluation, comparison_of
from torch_cvar.policies import CappedPolicy
from torch_cvar.risk import unwarned
from torch_cvar.runs._frontier import cap_for, shown_alphas
from torch_cvar.runs.training._baseline import baseline_of
from torch_cvar.runs.training._budget import (
    BASELINE_SHARES,
    CHOICE_SHARE,
    CLOSING_SHARE,
    PERIODIC_SHARE,
    interval_episodes,
    is_limited,
)
from torch_cvar.runs.training._choice import Choice, Chooser
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._limit_choice import LimitChooser
from torch_cvar.runs.training._session import Session

_MINOR = 0.15  # Of the result's steps, for each of the policies that only the summary has.
_MOST_FOR_THE_RESULT = 0.85  # Of the steps left, where it needs that many for an interval.
_LEAST_FOR_THE_CHOICE = 0.1  # Of training's steps. An interval does not come before this much.
_UNTRAINED_SHARE = 0.25  # Of the result's steps, where the options give the size.


class Closing:
    """
    Attributes:
        choice, is_last: What was chosen, and whether that has the last policy's weights and cap.
        best: What the run stores as its best policy.
        result: The chosen policy's evaluation.
        others: Those of the last policy's "greedy" and "sampled" play, and of the greedy play of
            the "untrained" and the "best" one. Any that the steps did not allow is left out.
        listed: An evaluation of the result whose episodes can be replayed, if there is one.
        frontier: In a run of that objective, the result's evaluations for each tail.
        baseline, comparison: The rule or starting policy, and the result beside it.
        training: With scenarios, evaluations on the training part: of the "result", of the "last"
            policy, and of the "baseline" or else the "untrained" policy.
        last_on_test: With scenarios, that of the last policy on the test part.
        untrained_error: What kept the untrained policy from playing.
        past_explains: As `MemoryCheck.explained`, for a policy without a memory.
        evaluation_steps: Those of the whole run.
    """

    def __init__(self, session: Session, on_chosen: Callable[[], None]) -> None:
        self._session, self._config = session, session.config
        self._judge, self._seed = (
            Judge(session, part="test"),
            seed_for(session.config.seed, Purpose.FINAL),
        )
        self._limited = is_limited(session.config, "final")
        self._allowance, self._done = self._steps_allowed(), dict[Any, Evaluation]()
        self.untrained_error: Exception | None = None
        self.past_explains: float | None = None
        self.baseline = baseline_of(session)
        self.others: dict[str, Evaluation] = {}
        self.training: dict[str, Evaluation] = {}
        self.last_on_test: Evaluation | None = None

        self.choice = self._choose()
        on_chosen()
        chosen = self.choice.contender
        self.is_last = chosen.iteration == session.iteration and not chosen.is_adjusted
        best = session.best_so_far() if self.choice.reason == "off" else chosen
        self.best = best.stored() if best else None

        self._evaluate(self._minors(best))
        self.comparison = self._comparison()
        spent = (session.usage.get(name, 0) for name in ("checks", "baseline", "periodic"))
        self.evaluation_steps = int(sum(spent)) + self._judge.steps

    def _choose(self) -> Choice:
        kind = LimitChooser if self._config.limits else Chooser
        return kind(self._session, self._judge, self._choice_steps()).choose()

    def _evaluate(self, minors: dict[str, Contender]) -> None:
        others = {each.key for each in minors.values()} - {self.choice.contender.key}
        self._play_result(len(others))
        self.frontier = self._frontier()
        for place, (name, each) in enumerate(minors.items()):
            if result := self._minor(name, each, len(minors) - place):
                self.others[name] = result

    def _minors(self, best: Contender | None) -> dict[str, Contender]:
        session = self._session
        wanted = {"greedy": Contender(session.committed)}
        wanted["sampled"] = Contender(session.committed, greedy=False)
        if session.untrained is not None and session.iteration:
            wanted["untrained"] = Contender(session.untrained)
        return wanted | ({"best": best._replace(greedy=True)} if best else {})

    @property
    def _steps_left(self) -> float:
        return self._allowance - self._judge.steps if self._limited else math.inf

    def _steps_allowed(self) -> float:
        """For the choice and the closing evaluations. Sizes that the user gave come on top."""
        config, usage, steps = self._config, self._session.usage, self._session.env_steps
        periodic = usage.get("periodic", 0)
        if not is_limited(config, "eval") or config.eval_every is not None:
            periodic = min(periodic, PERIODIC_SHARE * steps)
        left = steps - periodic - usage.get("checks", 0) - self._limited * usage.get("baseline", 0)
        # A run that was stopped early has spent steps on the length that was planned.
        left = left if self._session.finished else max(left, steps / 2)
        return left + (config.choice_steps or 0)

    def _choice_steps(self) -> float:
        config, steps = self._config, self._session.env_steps
        if config.choice_steps is not None:
            return config.choice_steps
        if not self._limited:
            return CHOICE_SHARE * steps
        last = Contender(self._session.committed)
        needed = self._judge.steps_for(interval_episodes(config), last) / _MOST_FOR_THE_RESULT
        reserved = (CLOSING_SHARE - BASELINE_SHARES[0] * (self.baseline is not None)) * steps
        if needed <= self._allowance - _LEAST_FOR_THE_CHOICE * steps:
            reserved = max(reserved, needed)
        return max(self._allowance - reserved, 0)

    def _count(self, minors: int) -> int:
        """The result's episodes."""
        judge, chosen, config = self._judge, self.choice.contender, self._config
        if not self._limited:
            return judge.given_count("final", chosen)
        judge.measure(chosen, self._steps_left)
        tails = len(shown_alphas(config.alpha)) if config.objective == "frontier" else 1
        count = judge.count_within(self._steps_left / (tails + _MINOR * max(minors, 1)), chosen)
        needed = interval_episodes(config)
        if tails * judge.steps_for(needed, chosen) <= _MOST_FOR_THE_RESULT * self._steps_left:
            count = max(count, needed)
        # More than the baseline played would not be shared, unless they bring an interval.
        if self.baseline is not None and self.baseline.episodes >= min(count, needed):
            count = min(count, self.baseline.episodes)
        return count

    def _play_result(self, minors: int) -> None:
        session, judge, chosen = self._session, self._judge, self.choice.contender
        count = self._count(minors)
        plain = not count  # Too few steps to fit a proposal, or even for an episode.
        count = count or max(
            judge.count_within(_MOST_FOR_THE_RESULT * self._steps_left, chosen, plain=True), 1
        )
        if session.baseline and session.baseline["alone"]:
            beside_rule = Judge(session, session.sampler_for(session.policy, single=True))
            self.result = self._checked(beside_rule, count, plain)
            judge.steps += beside_rule.steps
            listed = self._minor("result", chosen, minors + 1)
        else:
            listed = self.result = self._checked(judge, count, plain)
            self._done[chosen.key] = listed
        if listed is not None and listed.batch is not None:
            listed = replace(listed, batch=listed.batch._replace(best=not self.is_last))
        self.listed = listed

    def _checked(self, judge: Judge, count: int, plain: bool) -> Evaluation:
        """The result's evaluation, whose steps also show whether it needs a memory."""
        session, chosen, check = self._session, self.choice.contender, None
        if isinstance(session.policy, CappedPolicy) and not self._config.memory:
            check = MemoryCheck(session.sampler.envs, judge.length(chosen))
            judge.watch = check.watch
        result = judge.evaluate(chosen, count, self._seed, plain=plain)
        judge.watch, self.past_explains = None, check.explained() if check else None
        return result

    def _frontier(self) -> dict[float, Evaluation]:
        chosen = self.choice.contender
        if (tail_caps := chosen.snapshot.get("tail_caps")) is None:
            return {}
        results, plain = {self._config.alpha: self.result}, self.result.log_weights is None
        for alpha in shown_alphas(self._config.alpha)[1:]:
            contender = chosen._replace(cap=cap_for(alpha, tail_caps))
            with unwarned():
                played = self._judge.evaluate_within(
                    self._steps_left, contender, self.result.episodes, self._seed, plain=plain
                )
            results |= {alpha: played} if played else {}
        return results

    def _minor(self, name: str, contender: Contender, sharing: int) -> Evaluation | None:
        """On the first of the result's episodes. `sharing` evaluations have the steps left."""
        if contender.key in self._done:
            return self._done[contender.key]
        try:
            with unwarned():
                count, result = self._minor_count(name, contender, sharing), None
                if count:
                    result = self._judge.evaluate_within(
                        self._steps_left, contender, count, self._seed
                    )
        except self._tolerated(name) as error:
            self.untrained_error = error
            return None
        self._done |= {contender.key: result} if result else {}
        return result

    def _tolerated(self, name: str) -> tuple[type[Exception], ...]:
        """The untrained policy is only for comparison, so its errors must not fail a run."""
        return (Exception,) * (name == "untrained" and self._session.ranks.size == 1)

    def _minor_count(self, name: str, contender: Contender, sharing: int) -> int:
        judge, count, fewest = self._judge, self.result.episodes, 0
        if self._limited:
            steps = _MOST_FOR_THE_RESULT * self._steps_left / max(sharing - 1, 1)
            if not self._config.weighs_evaluations:
                fewest = min(judge.count_within(self._steps_left, contender), 1)
        else:
            fewest = interval_episodes(self._config)
            if name != "untrained" or self._config.weighs_evaluations or count <= fewest:
                return count
            steps = _UNTRAINED_SHARE * judge.steps_for(count, self.choice.contender)
        judge.measure(contender, steps if self._limited else math.inf)
        return min(max(judge.count_within(steps, contender), fewest), count)

    def _comparison(self) -> Comparison | None:
        if self.baseline is None:
            return None
        count = min(self.baseline.episodes, self.result.episodes)
        return comparison_of(self.baseline.first(count), self.result.first(count), paired=True)
