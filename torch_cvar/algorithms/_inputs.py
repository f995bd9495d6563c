"""A `CappedPolicy`'s inputs as arrays, and the fitting of their scale."""

import math
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.interface import Encoder
from torch_cvar.policies import CONTEXT_SIZE, INPUT_LIMIT, CappedPolicy, RunningScale, coarsened

_LEAST_RATE = 0.05
_CONTEXT_GAIN = 1.0


def scaling_rate(updates: int, progress: float) -> float:
    """It forgets, as inputs can shrink a thousandfold, and comes to rest when the weights do."""
    return max(_LEAST_RATE, 1 / (updates + 1)) * (1 - progress) if updates else 1


class Inputs:
    """
    Attributes:
        settled: Whether the policy came already trained, so that its scaling must stay.
    """

    def __init__(self, policy: CappedPolicy, encoder: Encoder, ranks: Ranks) -> None:
        self._policy, self._ranks = policy, ranks
        self._standardizer, self._drift = policy.parts()
        self._size = len(self._standardizer.shift)
        self._rows = math.prod(encoder.shape) + CONTEXT_SIZE != self._size  # One for each action.
        self._images = [] if self._rows else encoder.images
        self._scale = RunningScale(self._standardizer.adaptive.cpu(), self._images)
        self._updates, self.settled = 0, False
        self.refresh()

    def refresh(self) -> None:
        """Read the scaling from the policy."""
        shift, scale, drift = (
            part.cpu().double().numpy().copy()
            for part in (self._standardizer.shift, self._standardizer.scale, self._drift)
        )
        shift[-2] -= self._policy.cap.item()
        self._shift, self._gain, self._usual = shift, (1 / scale).astype(np.float32), drift

    def standardized(self, observations: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """What the actor sees."""
        inputs = self._joined(observations, self._context(progress) - self._shift[-2:], np.float32)
        inputs[..., :-2] -= self._shift[:-2].astype(np.float32)
        inputs *= self._gain
        return np.minimum(np.maximum(inputs, -INPUT_LIMIT, out=inputs), INPUT_LIMIT, out=inputs)

    def states(self, inputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """What the critic sees: a coarse view of any image, and the mean of per-action features."""
        if self._images:
            return coarsened(torch.from_numpy(inputs), self._images).numpy()
        if not self._rows:
            return inputs
        return inputs.mean(1, where=True if masks is None else masks[..., None])

    def fit(
        self, observations: Any, history: Any, level: float, cap: float, progress: float
    ) -> None:
        """Follow a batch. The policy plays the same whatever the cap, since the shift moves too."""
        if self.settled:
            fitted = np.array([self._shift, self._standardizer.scale.cpu().numpy()])
        else:
            if level == 0 and self._usual.any():  # The budget has taken on a new meaning.
                self._updates = 0
            self._usual[:] = level
            rows = self._joined(observations, self._context(history), observations.dtype)
            rate = scaling_rate(self._updates, progress)
            self._scale.update(rows.reshape(-1, self._size), rate, self._ranks.mean)
            fitted, self._updates = self._scale.shift_and_scale(), self._updates + 1
            fitted[1, -2:] /= _CONTEXT_GAIN
        fitted[0, -2] += cap
        self._standardizer.set(fitted)
        self._drift.copy_(torch.from_numpy(self._usual))
        self._policy.cap.fill_(cap)
        self.refresh()

    def state_dict(self) -> dict[str, Any]:
        return self._scale.state_dict() | {"updates": self._updates, "settled": self.settled}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scale.load_state_dict(state)
        self._updates, self.settled = state["updates"], state["settled"]

    def _context(self, progress: np.ndarray) -> np.ndarray:
        """The budget less the cap, and the step."""
        context, steps = progress.copy(), progress[:, 1]
        first, later = self._usual
        context[:, 0] = later * steps + (first - later) * (steps > 0) - progress[:, 0]
        return context

    def _joined(self, observations: np.ndarray, context: np.ndarray, dtype: Any) -> np.ndarray:
        lead = observations.shape[: 1 + self._rows]
        joined = np.empty((*lead, self._size), dtype=dtype)
        joined[..., :-2] = observations.reshape(*lead, -1)
        joined[..., -2:] = context[:, None] if self._rows else context
        return joined
