"""The capped objective over a Stable-Baselines3 policy's features."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import Tensor

from torch_cvar.algorithms import (
    SETTLED_UPDATES,
    CappedObjective,
    ContextScale,
    Ranks,
    scaling_rate,
)
from torch_cvar.compiled import Minibatches
from torch_cvar.integrations.sb3._features import StandardizedFeatures
from torch_cvar.interface import leaves
from torch_cvar.policies import INPUT_LIMIT, RunningScale
from torch_cvar.sampling import Experience, context_of


class Judge:
    """Its critic sees the return so far, which the policy's own value network cannot.

    Attributes:
        updates: The rollouts judged.
        inherited: Whether the policy was trained before this judge was made.
    """

    def __init__(self, policy: Any, alpha: float) -> None:
        self._policy, self.updates, self.inherited = policy, 0, False
        tabular = not any(
            isinstance(part, spaces.Box) for _, part in leaves(policy.observation_space)
        )
        self.objective = CappedObjective(
            policy.features_dim + 2, alpha, 1, None, Ranks(alone=True), tabular=tabular
        )
        self._context = ContextScale(Ranks(alone=True))
        self.time_limit: int | None = None
        self._inputs: RunningScale | None = None

    def advantages(
        self, experience: Experience, observations: Any, progress: float, decay: float | None
    ) -> np.ndarray:
        """(T, envs), given T + 1 steps' observations as one batch."""
        self.objective.follow(experience, progress)
        self._rescale(observations, progress)
        history, fitted = experience.progress.reshape(-1, 2), self._context
        shift, scale = fitted.fit(history, self.objective.common_level, self.time_limit, progress)
        context = (context_of(history, fitted.usual, fitted.usual) - shift) / scale
        context = context.clip(-INPUT_LIMIT, INPUT_LIMIT)
        states = np.hstack([self._features(observations).cpu().numpy(), context], dtype=np.float32)
        states = states.reshape(*experience.progress.shape[:2], -1)
        self.updates += 1
        return self.objective.advantages(experience, states, decay).reshape(experience.ended.shape)

    def fit(self, epochs: int, batch_size: int, steps: int, lr: float) -> None:
        """Train the critic on the rollout last judged."""
        orders = [torch.randperm(steps).numpy() for _ in range(epochs)]
        self.objective.learn(Minibatches.of(orders, -(-steps // batch_size)), 1 / batch_size, lr)

    def state_dict(self) -> dict[str, Any]:
        return {
            "objective": self.objective.state_dict(),
            "context": self._context.state_dict(),
            "inputs": self._inputs and self._inputs.state_dict(),
            "updates": self.updates,
            "inherited": self.inherited,
        }

    def load_state_dict(self, state: dict[str, Any], strict: bool = True) -> None:
        """The policy's own state must be loaded first."""
        self.objective.load_state_dict(state["objective"])
        self._context.load_state_dict(state["context"])
        self.updates, self.inherited = state["updates"], state["inherited"]
        self._inputs = None
        if state["inputs"]:
            self._inputs = RunningScale(self._policy.features_extractor.standardizer.adaptive.cpu())
            self._inputs.load_state_dict(state["inputs"])

    def _rescale(self, observations: Any, progress: float) -> None:
        policy = self._policy
        if not isinstance(extractor := policy.features_extractor, StandardizedFeatures):
            return
        if self._inputs is None:
            now = extractor.standardizer
            self._inputs = RunningScale(now.adaptive.cpu())
            self._inputs.start_at(now.shift.cpu().numpy(), now.scale.cpu().numpy())
        # As the extractor gets them: the bytes of a picture are divided by 255 first.
        rows = extractor.flat(
            preprocess_obs(observations, policy.observation_space, policy.normalize_images)
        )
        rate = scaling_rate(self.updates + SETTLED_UPDATES * self.inherited, progress)
        self._inputs.update(rows.cpu().numpy(), rate)
        for each in policy.pi_features_extractor, policy.vf_features_extractor:
            each.standardizer.set(self._inputs.shift_and_scale())

    @torch.no_grad()
    def _features(self, observations: Any) -> Tensor:
        features = self._policy.extract_features(observations)
        return features[0] if isinstance(features, tuple) else features
