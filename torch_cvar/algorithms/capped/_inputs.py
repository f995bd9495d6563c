"""A `CappedPolicy`'s inputs as arrays, and the fitting of their scale."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._context import SETTLED_UPDATES, ContextScale, scaling_rate
from torch_cvar.interface import Encoder
from torch_cvar.policies import CONTEXT_SIZE, CappedPolicy, RunningScale, coarsened
from torch_cvar.sampling import InputScaling


class Inputs:
    """
    Attributes:
        standardized: Gives what the actor sees, from observations, progress and caps.
    """

    def __init__(self, policy: CappedPolicy, encoder: Encoder, ranks: Ranks) -> None:
        self._policy, self._ranks = policy, ranks
        self._standardizer, self._drift = policy.parts()
        self._size = len(self._standardizer.shift) - CONTEXT_SIZE
        self._per_action = math.prod(encoder.shape) != self._size
        self._images = [] if self._per_action else encoder.images
        self._measured = self._standardizer.adaptive[:-CONTEXT_SIZE].cpu().numpy()
        self._scale = RunningScale(self._measured, self._images)
        self._updates, self._inherited = 0, False
        self.standardized = InputScaling(policy)

    def inherit(self, context: ContextScale) -> None:
        """Go on from the scaling that the policy has, and give `context` its part of that."""
        self._updates, self._inherited = SETTLED_UPDATES, True
        self.standardized, (shift, scale) = InputScaling(self._policy), self._current()
        self._scale.start_at(shift, scale)
        first, later = self._drift.tolist()
        shift[-CONTEXT_SIZE] -= first - later
        context.start_at(later, shift[-CONTEXT_SIZE:], scale[-CONTEXT_SIZE:])

    def features(self, inputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """What the critics see: a coarse view of any image, and the mean of per-action features."""
        if self._images:
            inputs = coarsened(torch.from_numpy(inputs), self._images).numpy()
        elif self._per_action:
            inputs = inputs.mean(1, where=True if masks is None else masks[..., None])
        return inputs[:, :-CONTEXT_SIZE]

    def fit(self, observations: np.ndarray, context: ContextScale, progress: float) -> None:
        rate, fitted = scaling_rate(self._updates, progress), self._current()
        self._scale.update(observations.reshape(-1, self._size), rate, self._ranks.mean)
        self._updates += 1
        columns = np.flatnonzero(self._measured | (not self._inherited))
        fitted[:, columns] = self._scale.shift_and_scale()[:, columns]
        if not self._inherited:
            fitted[1, np.flatnonzero(~self._measured)] /= constants.FLAG_GAIN
        fitted[:, -CONTEXT_SIZE:] = context.shift, context.scale
        self._standardizer.set(fitted)
        self._drift.fill_(context.usual)
        self.standardized = InputScaling(self._policy)

    def state_dict(self) -> dict[str, Any]:
        numbers = {"updates": self._updates, "inherited": self._inherited}
        return {"scale": self._scale.state_dict()} | numbers

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The policy's own state must be loaded first."""
        self._scale.load_state_dict(state["scale"])
        self._updates, self._inherited = state["updates"], state["inherited"]
        self.standardized = InputScaling(self._policy)

    def _current(self) -> np.ndarray:
        parts = self._standardizer.shift, self._standardizer.scale
        return torch.stack(parts).cpu().double().numpy()
