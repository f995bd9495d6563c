"""The capped objective over a Stable-Baselines3 policy's features."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import Tensor

from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped import (
    SETTLED_UPDATES,
    AdvantageEstimator,
    Goal,
    by_step,
    scaling_rate,
)
from torch_cvar.integrations.sb3._features import StandardizedFeatures
from torch_cvar.policies import RunningScale
from torch_cvar.rollouts import Rollout
from torch_cvar.runs import with_new_optimizers


class UpdateSettings(NamedTuple):
    epochs: int
    batch_size: int
    lr: float
    gae_lambda: float | None  # Unless it is left to the objective.


class FeatureLearner:
    """Its critic sees the return so far, which the policy's own value network cannot.

    Attributes:
        updates: The rollouts that the policy has learned from.
    """

    def __init__(self, policy: Any, alpha: float) -> None:
        self._policy, self.updates = policy, 0
        self._estimator = AdvantageEstimator(Goal(alpha), Ranks(alone=True), policy.features_dim)
        self.objective = self._estimator.objective
        self.time_limit: int | None = None
        self._inputs: RunningScale | None = None

    def advantages(self, rollout: Rollout, progress: float, settings: UpdateSettings) -> np.ndarray:
        """Train the critic, and give (T, envs) advantages.

        The rollout's observations are one batch of all its states, as the policy takes them.
        """
        estimator, shape = self._estimator, rollout.states.steps.shape
        self._rescale(rollout.observations, progress)
        self.updates += 1
        features = self._features(rollout.observations).cpu().numpy().reshape(*shape, -1)
        estimator.begin(progress, np.random.default_rng(int(torch.randint(2**62, ()))))
        rows, _ = estimator.take_in(rollout._replace(observations=features), self.time_limit)
        batch = estimator.batch_of(rows, settings.epochs, settings.lr, settings.batch_size)
        return by_step(estimator.advantages(batch, gae_lambda=settings.gae_lambda), shape[1])

    def state_dict(self) -> dict[str, Any]:
        return {
            "objective": self.objective.state_dict(),
            "inputs": self._inputs and self._inputs.state_dict(),
            "updates": self.updates,
        }

    def load_state_dict(self, state: dict[str, Any], strict: bool = True) -> None:
        """The policy's own state must be loaded first."""
        self.objective.load_state_dict(with_new_optimizers(state["objective"]))
        self.updates, self._inputs = state["updates"], None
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
        rate = scaling_rate(self.updates + SETTLED_UPDATES * self.objective.inherited, progress)
        self._inputs.update(rows.cpu().numpy(), rate)
        for each in policy.pi_features_extractor, policy.vf_features_extractor:
            each.standardizer.set(self._inputs.shift_and_scale())

    @torch.no_grad()
    def _features(self, observations: Any) -> Tensor:
        features = self._policy.extract_features(observations)
        return features[0] if isinstance(features, tuple) else features
