"""Playing any of a run's policies, and counting the steps that this takes."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from torch_cvar.algorithms import Purpose, seed_for
from torch_cvar.environments import OutOfSteps, StepMeter, whole_passes
from torch_cvar.evaluation import BatchId, Evaluation, evaluate_episodes
from torch_cvar.risk import unwarned
from torch_cvar.rollouts import EpisodeSampler, Step
from torch_cvar.runs._defaults import fewest_episodes
from torch_cvar.runs._tags import evaluation_tags
from torch_cvar.runs.training._budget import MOST_EPISODES, episodes_for, steps_for
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._session import Session

_PILOT_EPISODES, _PILOT_SHARE = 2, 0.2  # To measure a length, and the most of the steps for that.
_RESET_STEPS = 10  # Seeding a single copy takes about as long as this many steps.
_MOST_WEIGHTED = 4  # Times the fewest episodes, where the user gives a number of steps.


class Judge:
    """
    Attributes:
        steps: Those that its evaluations have taken, over all ranks.
        positions: Those of the scenarios that it plays, if the run has any.
        watch: If it is set, it sees each step of this rank's episodes.
    """

    def __init__(
        self, session: Session, sampler: EpisodeSampler | None = None, part: str = "validation"
    ) -> None:
        """By default it plays in the run's own sampler. `part` is that of any scenarios."""
        self.positions = session.scenarios.parts[part] if session.scenarios else None
        self._session, self._sampler = session, sampler or session.sampler
        self._totals: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(2))  # Steps, episodes.
        self.config, self.steps = session.config, 0
        self.watch: Callable[[Step], None] | None = None

    def evaluate(
        self, contender: Contender, count: int, seed: int, *, plain: bool = False
    ) -> Evaluation:
        result = self.evaluate_within(math.inf, contender, count, seed, plain=plain)
        assert result is not None
        return result

    def evaluate_within(
        self, steps: float, contender: Contender, count: int, seed: int, *, plain: bool = False
    ) -> Evaluation | None:
        """None if the episodes would take more steps. `plain` turns importance sampling off."""
        ranks, alpha, weighted = (
            self._session.ranks,
            self.config.alpha,
            self._weighted and not plain,
        )
        count = whole_passes(self.positions, count) if self.positions else count
        tail, result = alpha if weighted else None, None
        batch = BatchId(seed, count, contender.greedy, tail=tail, positions=self.positions)
        # One rank cannot stop alone, as the others would wait for its episodes.
        with (
            self._session.playing(contender),
            StepMeter(steps if ranks.size == 1 else math.inf) as meter,
            suppress(OutOfSteps),
        ):
            result = evaluate_episodes(
                self._sampler, alpha, batch, ranks.shard, ranks.joined, self.watch
            )
        taken = ranks.total(meter.steps)
        self.steps += taken
        if result is not None:
            self._totals[contender.key] += taken, steps_for(count, 1, weighted=weighted)
        return result

    def length(self, contender: Contender) -> float:
        """The steps that an episode is expected to take, from the closest measurement."""
        latest = self._session.usage.get(f"{contender.play}_length", 0)
        return self._measured(contender) or max(latest, self._session.mean_length)

    def count_within(self, steps: float, *contenders: Contender, plain: bool = False) -> int:
        """How many episodes each of them can play, in this many steps for all."""
        length = sum(map(self.length, contenders)) / len(contenders)
        return episodes_for(steps / len(contenders), length, weighted=self._weighted and not plain)

    def steps_for(self, count: int, contender: Contender) -> float:
        return steps_for(count, self.length(contender), weighted=self._weighted)

    def measure(self, contender: Contender, steps: float) -> None:
        """Find the length of its episodes, unless that is known or would take much of the steps."""
        steps, expected = _PILOT_SHARE * steps, self.length(contender)
        too_long = self._session.usage.get("recent_steps") and _PILOT_EPISODES * expected > steps
        if self._measured(contender) or too_long:
            return
        seed = seed_for(self.config.seed, Purpose.LENGTHS)
        with unwarned():
            if not self.evaluate_within(steps, contender, _PILOT_EPISODES, seed, plain=True):
                self._totals[contender.key] += max(steps, expected), 1

    def given_count(self, kind: str, *contenders: Contender) -> int:
        """For the "eval" or the "final" evaluations, where the options give their size."""
        config, steps = self.config, getattr(self.config, f"{kind}_steps")
        fewest = getattr(config, f"{kind}_episodes")
        fewest = fewest or fewest_episodes(kind, config.alpha, weighted=self._weighted)
        if not steps or all(fewest * (self._measured(each) or 0) >= steps for each in contenders):
            return fewest
        for each in contenders:
            self.measure(each, math.inf)
        most = _MOST_WEIGHTED * fewest if self._weighted else MOST_EPISODES
        least = 1 if self._sampler.envs.native else _RESET_STEPS
        fitting = episodes_for(steps, max(least, *map(self.length, contenders)), weighted=False)
        return max(fewest, min(fitting, most))

    def _measured(self, contender: Contender) -> float | None:
        steps, episodes = self._totals[contender.key]
        if episodes or contender.is_adjusted:
            return float(steps / episodes) if episodes else None
        tag = evaluation_tags(contender.play, "length")[0]
        return self._session.history.at(tag, contender.iteration)

    @property
    def _weighted(self) -> bool:
        return self.config.weighs_evaluations
