"""Input scaling that is saved with the policy."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_flattened_obs_dim, is_image_space
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import Tensor

from torch_cvar.policies import INPUT_LIMIT, Standardizer


def _parts(space: Any) -> list[Any]:
    return list(space.spaces.values()) if isinstance(space, spaces.Dict) else [space]


def suits_standardizing(space: Any) -> bool:
    """A Dict with a picture in it is left to Stable-Baselines3's convolutions."""
    pictures = isinstance(space, spaces.Dict) and any(map(is_image_space, _parts(space)))
    return not pictures


class StandardizedFeatures(FlattenExtractor):
    """`CVaRPPO`'s default for flat observations. It scales each by the data, not by its bounds."""

    # Saved models refer to the class by this path.
    __module__ = "torch_cvar.integrations.sb3"

    def __init__(self, observation_space: spaces.Space[Any]) -> None:
        super().__init__(observation_space)
        measured = [
            torch.full((get_flattened_obs_dim(part),), isinstance(part, spaces.Box))
            for part in _parts(observation_space)
        ]
        self.standardizer = Standardizer(torch.cat(measured))

    def forward(self, observations: Any) -> Tensor:
        """The scaled observations."""
        return self.standardizer(self.flat(observations)).clamp(-INPUT_LIMIT, INPUT_LIMIT)

    def flat(self, observations: Any) -> Tensor:
        """Internal: preprocessed observations as rows, before the scaling."""
        space = self._observation_space
        parts = [observations[k] for k in space.spaces] if isinstance(space, spaces.Dict) else []
        return torch.cat([part.reshape(len(part), -1) for part in parts or [observations]], 1)
