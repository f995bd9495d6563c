"""The capped objective over a Stable-Baselines3 policy's features."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import Tensor

from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped import (
    SETTLED_UPDATES,
    CappedObjective,
    Fitting,
    Goal,
    Rows,
    by_copy,
    scaling_rate,
)
from torch_cvar.compiled import Minibatches
from torch_cvar.integrations.sb3._features import StandardizedFeatures
from torch_cvar.policies import RunningScale
from torch_cvar.sampling import Experience


class UpdateSettings(NamedTuple):
    epochs: int
    batch_size: int
    lr: float
    decay: float | None  # GAE's lambda, unless it is left to the objective.


class AdvantageEstimator:
    """Its critic sees the return so far, which the policy's own value network cannot.

    Attributes:
        updates: The rollouts that the policy has learned from.
    """

    def __init__(self, policy: Any, alpha: float) -> None:
        self._policy, self.updates = policy, 0
        self.objective = CappedObjective(
            policy.features_dim, Goal(alpha), Ranks(alone=True), cap_is_seen=False
        )
        self.time_limit: int | None = None
        self._inputs: RunningScale | None = None

    def update(
        self, experience: Experience, observations: Any, progress: float, settings: UpdateSettings
    ) -> np.ndarray:
        """Train the critic, and give (T, envs) advantages. `observations` holds T + 1 steps."""
        self.objective.follow(experience, progress, self.time_limit)
        self._rescale(observations, progress)
        self.updates += 1
        rows, shape = Rows.of(experience), experience.progress.shape[:2]
        features = by_copy(self._features(observations).cpu().numpy().reshape(*shape, -1))
        counted, size = np.flatnonzero(rows.counted), settings.batch_size
        orders = [counted[torch.randperm(len(counted)).numpy()] for _ in range(settings.epochs)]
        fitting = Fitting(Minibatches.of(orders, -(-len(counted) // size)), 1 / size, settings.lr)
        episodes, random = rows.episodes(), np.random.default_rng(int(torch.randint(2**62, ())))
        caps = self.objective.draw_caps(episodes[-1] + 1, progress, random)[episodes]
        ratios = np.ones(len(features))
        advantages = self.objective.update(rows, features, caps, ratios, fitting, settings.decay)
        return advantages.reshape(shape[::-1]).T[:-1]

    def state_dict(self) -> dict[str, Any]:
        return {
            "objective": self.objective.state_dict(),
            "inputs": self._inputs and self._inputs.state_dict(),
            "updates": self.updates,
        }

    def load_state_dict(self, state: dict[str, Any], strict: bool = True) -> None:
        """The policy's own state must be loaded first."""
        self.objective.load_state_dict(state["objective"])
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
