"""Input scaling that is saved with the policy."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import Tensor

from torch_cvar.policies import Standardizer, moments

_MEMORY = 0.95


class StandardizedFeatures(FlattenExtractor):
    """`CVaRPPO`'s default for flat observations: it standardises those not bounded by [-1, 1]."""

    # Saved models refer to the class by this path.
    __module__ = "torch_cvar.integrations.sb3"

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space)
        large = (observation_space.low < -1) | (observation_space.high > 1)
        self.standardizer = Standardizer(torch.from_numpy(large).flatten())

    def forward(self, observations: Tensor) -> Tensor:
        """The scaled observations."""
        return self.standardizer(self.flatten(observations)).clamp(-10, 10)

    def learn_from(self, observations: Any) -> None:
        """Internal: fit the scaling to a rollout."""
        rows = np.reshape(observations, (-1, self.features_dim))
        self.standardizer.update(moments(torch.from_numpy(rows)), _MEMORY)
