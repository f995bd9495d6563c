"""All that the wrapper learns: the capped objective, and the scaling of the inputs."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped import LEARNING_RATE, AdvantageEstimator, Goal, Inputs, by_step
from torch_cvar.environments import Encoder, seeded
from torch_cvar.policies import CONTEXT_SIZE, CappedPolicy, InputScaling, Memory
from torch_cvar.policies.kernels import one_thread
from torch_cvar.rollouts import Rollout

_EPOCHS = 4  # Twice the trainer's, which also replays earlier steps.
_CAUTION = 0.5  # Training aims right at each limit, and so would end over it half of the time.


class WrapperLearner:
    """
    Attributes:
        steps: Of all copies, that it has learned from.
    """

    def __init__(
        self,
        encoder: Encoder,
        copies: int,
        goal: Goal,
        total_steps: int,
        seed: int,
        memory: Memory | None,
        state: dict[str, Any] | None = None,
    ) -> None:
        """A new one scales all quantities but a mask. Given a `state`, it goes on from there."""
        scaled = torch.from_numpy(encoder.measured & ~encoder.mask_columns())
        if memory:
            scaled = torch.cat([scaled, torch.from_numpy(memory.measured[memory.columns])])
        if state:
            scaled = state["scaling"]["_standardizer.adaptive"][:-CONTEXT_SIZE].cpu()
        ranks, costs = Ranks(alone=True), [cost.name for cost in goal.limits]
        self._policy = CappedPolicy(nn.Identity(), scaled, costs, memory)
        self._inputs = Inputs(self._policy, encoder, ranks)
        with seeded(seed):
            self.estimator = AdvantageEstimator(goal, ranks, self._inputs, copies)
        self.objective = self.estimator.objective
        self.steps, self._total_steps, self._seed = 0, total_steps, seed
        self.caution = _CAUTION
        if state:
            self._policy.load_state_dict(state["scaling"])
            self._inputs.load_state_dict(state["inputs"])
            self.objective.load_state_dict(state["objective"])
            self.steps, self._seed = state["steps"], state["seed"]
            self.caution = state.get("caution", _CAUTION)
        self._begin_rollout()

    def advantages(self, rollout: Rollout, time_limit: int | None) -> np.ndarray:
        """Learn from a rollout, and give (steps, copies) advantages."""
        estimator, found = self.estimator, np.zeros(rollout.valid.shape, np.float32)
        if rollout.valid.any():
            rows, _ = estimator.take_in(rollout, time_limit)
            batch = estimator.batch_of(rows, _EPOCHS, LEARNING_RATE * (1 - self._progress))
            with one_thread:
                found = by_step(estimator.advantages(batch), len(estimator.caps))
            self._policy.cap.fill_(self.objective.cap)
        self.steps += rollout.valid.size
        self._begin_rollout()
        return found

    def set_caution(self, caution: float) -> None:
        self.caution = caution
        self.best_scaling = InputScaling(self._policy, caution)  # With the best cap, as it is now.

    def state_dict(self) -> dict[str, Any]:
        return {
            "scaling": {name: value.clone() for name, value in self._policy.state_dict().items()},
            "inputs": self._inputs.state_dict(),
            "objective": self.objective.state_dict(),
            "steps": self.steps,
            "seed": self._seed,
            "caution": self.caution,
        }

    def _begin_rollout(self) -> None:
        self._progress = min(self.steps / self._total_steps, 1)
        self.estimator.begin(self._progress, np.random.default_rng([self._seed, self.steps]))
        self.set_caution(self.caution)
