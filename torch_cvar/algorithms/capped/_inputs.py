"""A `CappedPolicy`'s inputs as arrays, and the fitting of their scale."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._context import (
    CATCH_UP_UPDATES,
    SETTLED_UPDATES,
    ContextScale,
    scaling_rate,
)
from torch_cvar.algorithms.capped._terms import Terms
from torch_cvar.environments import Encoder
from torch_cvar.policies import (
    CONTEXT_SIZE,
    INPUTS_OF_A_LIMIT,
    CappedPolicy,
    EpisodeState,
    InputScaling,
    RunningScale,
    coarsened,
)

_NARROW = 1 / 3  # Of its running spread, for an input to count as having shrunk in a batch.


class Inputs:
    """
    Attributes:
        standardized: Gives what the actor sees, from observations, states and caps.
        feature_count: How many inputs `features` gives.
        observed_count: How many of those, from the first, are of the present observation.
    """

    def __init__(self, policy: CappedPolicy, encoder: Encoder, ranks: Ranks) -> None:
        self._policy, self._ranks = policy, ranks
        self._standardizer, self._drift = policy.parts()
        self._size = len(self._standardizer.shift) - CONTEXT_SIZE
        self.memory, layout = policy.memory, policy.memory or encoder
        self._per_action = math.prod(layout.shape) != self._size
        self._images = [] if self._per_action else layout.images
        self._measured = self._standardizer.adaptive[:-CONTEXT_SIZE].cpu().numpy()
        self._scale = RunningScale(self._measured, self._images)
        self._updates, self._inherited = 0, False
        self._narrow_batches = np.zeros(self._size, np.int64)  # In a row, for each input.
        self.standardized = InputScaling(policy)
        blank = self.standardized(
            np.zeros((1, *layout.shape)), EpisodeState.start(1, len(policy.cost_names))
        )
        self.feature_count: int = self.features(blank, None).shape[1]
        self.observed_count = self.feature_count - INPUTS_OF_A_LIMIT * len(policy.cost_names)
        if self.memory and not self._images:
            self.observed_count -= self.memory.size

    def inherit(self, context: ContextScale) -> None:
        """Go on from the scaling that the policy has, and give `context` its part of that."""
        self._updates, self._inherited = SETTLED_UPDATES, True
        self.standardized, (shift, scale) = InputScaling(self._policy), self._current()
        self._scale.start_at(shift, scale)
        first, later = self._drift.tolist()
        shift[-CONTEXT_SIZE] -= first - later
        context.start_at(later, shift[-CONTEXT_SIZE:], scale[-CONTEXT_SIZE:])

    def take_terms(self, terms: Terms) -> None:
        """Give the policy the best terms of its limits, and the scaling of its inputs for them."""
        assert self._policy.limits is not None
        terms.write_to(self._policy.limits)
        self.standardized = InputScaling(self._policy)

    def raise_summary_gain(self, step: float) -> None:
        self._policy.summary_gain.add_(step).clamp_(max=1)
        self.standardized = InputScaling(self._policy)

    def features(self, inputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """What the critics see: a coarse view of any image, and the mean of per-action features."""
        if self._images:
            inputs = coarsened(torch.from_numpy(inputs), self._images).numpy()
        elif self._per_action:
            inputs = inputs.mean(1, where=True if masks is None else masks[..., None])
        return inputs[:, :-CONTEXT_SIZE]

    def fit(
        self, observations: np.ndarray, context: ContextScale, progress: float, steps: Any = None
    ) -> None:
        """A memory needs each row's `steps`, since a first one has no summary to be scaled."""
        rate: Any = scaling_rate(self._updates, progress)
        fitted, rows = self._current(), observations.reshape(-1, self._size)
        if self.memory:
            rows, summary = rows.copy(), self.memory.columns
            later = rows[steps > 0, summary]
            rows[steps == 0, summary] = (
                self._ranks.mean(later) if self._ranks.total(len(later)) else 0
            )
            if not fitted[0, summary].any():  # The memory is new, though the policy may not be.
                rates = np.full(self._size, rate)
                rates[summary] = 1
                rate = rates[self._measured]
        self._scale.update(rows, rate, self._ranks.mean)
        self._forget_early_spread(rows, progress)
        self._updates += 1
        columns = np.flatnonzero(self._measured | (not self._inherited))
        fitted[:, columns] = self._scale.shift_and_scale()[:, columns]
        fitted[:, -CONTEXT_SIZE:] = context.shift, context.scale
        self._standardizer.set(fitted)
        self._drift.fill_(context.usual)
        self.standardized = InputScaling(self._policy)

    def state_dict(self) -> dict[str, Any]:
        numbers: dict[str, Any] = {"updates": self._updates, "inherited": self._inherited}
        numbers["narrow_batches"] = torch.tensor(self._narrow_batches)
        return {"scale": self._scale.state_dict()} | numbers

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The policy's own state must be loaded first."""
        self._scale.load_state_dict(state["scale"])
        self._updates, self._inherited = state["updates"], state["inherited"]
        self._narrow_batches = state["narrow_batches"].cpu().numpy()
        self.standardized = InputScaling(self._policy)

    def _forget_early_spread(self, rows: np.ndarray, progress: float) -> None:
        """A stock or a queue can be a hundred times larger under random play than under good play.

        A running average would take most of the run to forget that. It cannot simply be faster,
        since a batch may hold only one part of the episodes.
        """
        if self._images or not self._measured.any():
            return
        (batch := RunningScale(self._measured)).update(rows, 1, self._ranks.mean)
        centres, spreads = batch.shift_and_scale()
        # A sensor that is idle in this batch has not shrunk, and must keep its scale.
        varies = self._ranks.mean(np.abs(rows - centres)) > 1e-6 * spreads
        narrow = varies & (spreads < _NARROW * self._scale.shift_and_scale()[1])
        self._narrow_batches = narrow * (self._narrow_batches + 1)
        factor = 1 - scaling_rate(self._updates, progress, CATCH_UP_UPDATES)
        self._scale.contract(self._narrow_batches >= SETTLED_UPDATES, centres, factor)

    def _current(self) -> np.ndarray:
        parts = self._standardizer.shift, self._standardizer.scale
        return torch.stack(parts).cpu().double().numpy()
