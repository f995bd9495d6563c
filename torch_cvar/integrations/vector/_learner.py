"""All that the wrapper learns: the capped objective, and the scaling of the inputs."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped import (
    CappedObjective,
    CappedPPOSettings,
    Fitting,
    Goal,
    Inputs,
    Rows,
    by_copy,
    minibatches,
)
from torch_cvar.compiled import Minibatches, one_thread
from torch_cvar.interface import Encoder, seeded
from torch_cvar.policies import CONTEXT_SIZE, CappedPolicy
from torch_cvar.sampling import Experience, InputScaling

_EPOCHS = 4  # Twice the trainer's, which also replays earlier steps.
_CAPS_AT_ONCE = 256  # A draw takes longer than a step.


class AdvantageEstimator:
    """
    Attributes:
        steps: Of all copies, that it has learned from.
    """

    _unused: np.ndarray  # Caps that have been drawn ahead.

    def __init__(
        self, encoder: Encoder, alpha: float, total_steps: int, seed: int, scaled: Any = None
    ) -> None:
        """`scaled` marks the inputs to standardise. By default, all quantities but a mask."""
        if scaled is None:
            scaled = torch.from_numpy(encoder.measured & ~encoder.mask_columns())
        ranks, size = Ranks(alone=True), math.prod(encoder.shape)
        self._policy = CappedPolicy(nn.Identity(), scaled)
        self._inputs = inputs = Inputs(self._policy, encoder, ranks)
        blank = inputs.standardized(np.zeros((1, size)), np.zeros((1, 2)))
        with seeded(seed):
            features = inputs.features(blank, None).shape[1]
            self.objective = CappedObjective(features, Goal(alpha), ranks, cap_is_seen=True)
        self.steps, self._total_steps, self._seed = 0, total_steps, seed
        self._start_drawing()

    @classmethod
    def restored(
        cls, state: dict[str, Any], encoder: Encoder, alpha: float, total_steps: int, seed: int
    ) -> Self:
        """It scales the inputs that were scaled in its training."""
        scaled = state["scaling"]["_standardizer.adaptive"][:-CONTEXT_SIZE].cpu()
        estimator = cls(encoder, alpha, total_steps, seed, scaled)
        estimator.load_state_dict(state)
        return estimator

    @property
    def progress(self) -> float:
        return min(self.steps / self._total_steps, 1)

    @property
    def scaling(self) -> InputScaling:
        """Call it with each row's cap."""
        return self._inputs.standardized

    def frozen_scaling(self) -> InputScaling:
        """With the best cap."""
        return InputScaling(self._policy)

    def draw_caps(self, count: int) -> np.ndarray:
        if count > len(self._unused):
            self._unused = self.objective.draw_caps(
                count + _CAPS_AT_ONCE, self.progress, self._random
            )
        caps, self._unused = self._unused[:count], self._unused[count:]
        return caps

    def update(
        self, experience: Experience, observations: np.ndarray, caps: np.ndarray, limit: int | None
    ) -> np.ndarray:
        """Learn from T steps, and give (T, copies) advantages. The arrays hold T + 1 states."""
        objective, progress, rows = self.objective, self.progress, Rows.of(experience)
        advantages, counted = np.zeros(len(rows.counted), np.float32), np.flatnonzero(rows.counted)
        if len(counted):
            observations, caps, had_range = (
                by_copy(observations),
                by_copy(caps),
                objective.caps.width,
            )
            objective.follow(experience, progress, limit)
            self._inputs.fit(observations[counted], objective.context, progress)
            if not had_range:  # These episodes began before there were caps to draw.
                episodes = rows.episodes()
                caps = objective.draw_caps(episodes[-1] + 1, progress, self._random)[episodes]
            features = self._inputs.features(self.scaling(observations, rows.progress, caps), None)
            orders = [self._random.permutation(counted) for _ in range(_EPOCHS)]
            parts, lr = minibatches(len(counted)), CappedPPOSettings.lr * (1 - progress)
            fitting = Fitting(Minibatches.of(orders, parts), parts / len(counted), lr)
            with one_thread:
                advantages = objective.update(rows, features, caps, np.ones(len(caps)), fitting)
            self._policy.cap.fill_(objective.cap)
        self.steps += experience.counted.size
        self._start_drawing()
        return advantages.reshape(experience.counted.shape[1], -1).T[:-1].copy()

    def state_dict(self) -> dict[str, Any]:
        return {
            "scaling": {name: value.clone() for name, value in self._policy.state_dict().items()},
            "inputs": self._inputs.state_dict(),
            "objective": self.objective.state_dict(),
            "steps": self.steps,
            "seed": self._seed,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._policy.load_state_dict(state["scaling"])
        self._inputs.load_state_dict(state["inputs"])
        self.objective.load_state_dict(state["objective"])
        self.steps, self._seed = state["steps"], state["seed"]
        self._start_drawing()

    def _start_drawing(self) -> None:
        """Each rollout has a generator of its own, so a checkpoint need not hold one."""
        self._random = np.random.default_rng([self._seed, self.steps])
        self._unused = np.zeros(0)
