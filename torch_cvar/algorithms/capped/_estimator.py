"""From rollouts to advantages, for the trainer, `CVaRVectorWrapper` and `CVaRPPO` alike."""

from typing import Any, NamedTuple

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._networks import UpdatePlan
from torch_cvar.algorithms.capped._objective import CappedObjective, Goal
from torch_cvar.algorithms.capped._rows import Rows
from torch_cvar.environments import check_finite
from torch_cvar.policies import EpisodeState
from torch_cvar.policies.kernels import Minibatches
from torch_cvar.rollouts import Rollout

_CAPS_AHEAD = 16  # For each copy. They are drawn together, since a draw takes longer than a step.


def minibatches(steps: int) -> int:
    return int(np.clip(steps // constants.MINIBATCH_STEPS, *constants.MINIBATCHES))


class Batch(NamedTuple):
    """Rows that are ready to be learned from."""

    rows: Rows  # Each has its cap.
    inputs: np.ndarray  # What the actor sees of each.
    plan: UpdatePlan


class AdvantageEstimator:
    """The capped objective, with the caps that episodes are played with.

    For each rollout, call `begin` and play with `policy_inputs`. Then call `take_in`, `batch_of`
    and `advantages`. The rollout's signal "caps" must hold `caps` as it was at each step.
    `signals` gives that, with the terms of any limits.

    A policy that does not see its budget has no `Inputs`. It skips `policy_inputs`, and the
    observations in its rollouts are the critics' features.

    Attributes:
        caps: Those of the episodes under way. The array is replaced, and never changed.
        terms: Likewise, their caps and prices under any limits.
    """

    def __init__(self, goal: Goal, ranks: Ranks, inputs: Inputs | int, copies: int = 0) -> None:
        """`inputs` is the number of features, where there are no `Inputs`."""
        self._ranks, self._inputs = ranks, None if isinstance(inputs, int) else inputs
        features = inputs if isinstance(inputs, int) else inputs.feature_count
        more: dict[str, Any] = {"cap_is_seen": False}
        if self._inputs:
            more = {
                "cap_is_seen": True,
                "observed": self._inputs.observed_count,
                "memory": self._inputs.memory,
            }
        self.objective = CappedObjective(features, goal, ranks, **more)
        self.caps = np.zeros(copies)
        self.begin(0.0, np.random.default_rng(0))
        self.terms: Any = None
        if (limits := self.objective.limits) and self._inputs:
            self.terms = np.tile(limits.terms.best, (copies, 1, 1))
            self._inputs.take_terms(limits.terms)

    @property
    def signals(self) -> dict[str, np.ndarray]:
        return {"caps": self.caps} | ({} if self.terms is None else {"terms": self.terms})

    def begin(self, progress: float, random: np.random.Generator) -> None:
        """Each rollout has a generator of its own, so that a checkpoint need not hold one."""
        self._progress, self._random, self._unused_caps = progress, random, np.zeros(0)

    def policy_inputs(
        self, encoded: np.ndarray, state: EpisodeState, starting: np.ndarray
    ) -> np.ndarray:
        """The scaled observations, budgets and steps. Each `starting` episode draws its cap."""
        assert self._inputs
        if count := int(np.count_nonzero(starting)):
            if count > len(self._unused_caps):
                self._unused_caps = self._draw_caps(_CAPS_AHEAD * len(encoded))
                self._unused_terms = self._draw_terms(len(self._unused_caps))
            self.caps = self.caps.copy()
            self.caps[starting] = self._unused_caps[:count]
            self._unused_caps = self._unused_caps[count:]
            if self.terms is not None:
                self.terms = self.terms.copy()
                self.terms[starting] = self._unused_terms[len(self._unused_caps) :][:count]
        return self._inputs.standardized(encoded, state, self.caps, self.terms)

    def redraw_caps(self) -> None:
        self.caps = self._draw_caps(len(self.caps))

    def take_in(self, rollout: Rollout, time_limit: int | None) -> tuple[Rows, np.ndarray]:
        """Move the caps' range and the input scaling.

        It gives the rollout as rows, and (return, length, any log-weight) for each ended episode.
        """
        objective, had_range = self.objective, self.objective.caps.width
        # The first episodes begin before there are caps to draw.
        played_with = (
            np.vstack([rollout.signals["caps"], self.caps]) if self._inputs and had_range else None
        )
        terms = None if self.terms is None else np.vstack([rollout.signals["terms"], [self.terms]])
        rows = Rows.of(rollout, played_with, terms)
        check_finite(rows.observations)
        finished = objective.observe(rollout, self._progress, time_limit)
        if self._inputs:
            if objective.limits:
                self._inputs.take_terms(objective.limits.terms)
            observations, steps = rows.observations[rows.valid], rows.state.steps[rows.valid]
            self._inputs.fit(observations, objective.context, self._progress, steps)
            if not had_range:
                self.redraw_caps()
        return rows, finished

    def batch_of(self, rows: Rows, epochs: int, lr: float, size: int | None = None) -> Batch:
        """Each stretch of an episode that has no cap draws one. `size` is that of a minibatch."""
        episodes, valid = rows.episodes(), np.flatnonzero(rows.valid)
        drawn = self._draw_caps(episodes[-1] + 1)[episodes]
        rows = rows._replace(caps=np.where(np.isnan(rows.caps), drawn, rows.caps))
        if rows.terms is not None:
            drawn = self._draw_terms(episodes[-1] + 1)[episodes]
            rows = rows._replace(terms=np.where(np.isnan(rows.terms), drawn, rows.terms))
        inputs = rows.observations
        if self._inputs:
            inputs = self._inputs.standardized(inputs, rows.state, rows.caps, rows.terms)
        steps = self._ranks.total(len(valid))
        parts = -(-steps // size) if size else minibatches(steps)
        orders = [self._random.permutation(valid) for _ in range(epochs)]
        return Batch(rows, inputs, UpdatePlan(Minibatches.of(orders, parts), parts / steps, lr))

    def advantages(
        self, batch: Batch, ratios: np.ndarray | None = None, **options: Any
    ) -> np.ndarray:
        """As `CappedObjective.advantages`. Without `ratios`, the present policy played the rows."""
        rows, inputs, plan = batch
        features = self._inputs.features(inputs, rows.masks) if self._inputs else inputs
        ratios = np.ones(len(inputs)) if ratios is None else ratios
        found = self.objective.advantages(rows, features, ratios, plan, **options)
        if self.objective.limits and self._inputs:
            self._inputs.take_terms(self.objective.limits.terms)
        return found

    def _draw_terms(self, count: int) -> Any:
        limits = self.objective.limits
        return limits.terms.draw(count, self._progress, self._random) if limits else None

    def _draw_caps(self, count: int) -> np.ndarray:
        return self.objective.draw_caps(count, self._progress, self._random)
