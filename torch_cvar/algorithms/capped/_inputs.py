"""A `CappedPolicy`'s inputs as arrays, and the fitting of their scale."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._context import SETTLED_UPDATES, ContextScale, scaling_rate
from torch_cvar.interface import Encoder
from torch_cvar.policies import CONTEXT_SIZE, CappedPolicy, RunningScale, coarsened
from torch_cvar.sampling import InputScaling


class Inputs:
    """
    Attributes:
        settled: Whether the policy came already trained, so that its scaling may only drift.
        standardized: Gives what the actor sees, from observations and their episodes' progress.
    """

    def __init__(
        self, policy: CappedPolicy, encoder: Encoder, limit: int | None, ranks: Ranks
    ) -> None:
        self._policy, self._limit, self._ranks = policy, limit, ranks
        self._standardizer, self._drift = policy.parts()
        self._size = len(self._standardizer.shift)
        self._rows = math.prod(encoder.shape) + CONTEXT_SIZE != self._size  # One for each action.
        self._images = [] if self._rows else encoder.images
        self._scale = RunningScale(self._standardizer.adaptive[:-2].cpu(), self._images)
        self._context = ContextScale(ranks)
        self._updates, self.settled = 0, False
        self.refresh()

    def settle(self) -> None:
        """Go on from the scaling that the policy has."""
        self.settled, self._updates = True, SETTLED_UPDATES
        self.refresh()
        self._scale.start_at(self.standardized.shift, self._standardizer.scale.cpu().numpy())

    def refresh(self) -> None:
        """Read the scaling from the policy."""
        self.standardized = InputScaling(self._policy)

    def states(self, inputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """What the critic sees: a coarse view of any image, and the mean of per-action features."""
        if self._images:
            return coarsened(torch.from_numpy(inputs), self._images).numpy()
        if not self._rows:
            return inputs
        return inputs.mean(1, where=True if masks is None else masks[..., None])

    def fit(
        self, observations: Any, history: Any, level: float | None, cap: float, progress: float
    ) -> None:
        """Follow a batch. The policy plays the same whatever the cap, since the shift moves too."""
        rows = observations.reshape(-1, self._size - CONTEXT_SIZE)
        self._scale.update(rows, scaling_rate(self._updates, progress), self._ranks.mean)
        self._updates += 1
        if self.settled:
            fitted = np.array([self.standardized.shift, self._standardizer.scale.cpu().numpy()])
            measured = np.flatnonzero(self._standardizer.adaptive[:-2].cpu())
            fitted[:, measured] = self._scale.shift_and_scale()[:, measured]
        else:
            context = self._context.fit(history, level, self._limit, progress)
            fitted = np.hstack([self._scale.shift_and_scale(), context])
            self.standardized.usual[:] = self._context.usual
        fitted[0, -2] += cap
        self._standardizer.set(fitted)
        self._drift.copy_(torch.from_numpy(self.standardized.usual))
        self._policy.cap.fill_(cap)
        self.refresh()

    def state_dict(self) -> dict[str, Any]:
        parts = {"scale": self._scale.state_dict(), "context": self._context.state_dict()}
        return parts | {"updates": self._updates, "settled": self.settled}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scale.load_state_dict(state["scale"])
        self._context.load_state_dict(state["context"])
        self._updates, self.settled = state["updates"], state["settled"]
