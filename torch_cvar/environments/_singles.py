"""Single environments as arrays of inputs and masks."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from torch_cvar.environments._actions import Actions
from torch_cvar.environments._masks import joined_masks, mask_method
from torch_cvar.environments._observations import Encoder, check_finite


class SingleEnvsReader:
    """Ordinary environments, each under the `Conforming` wrapper."""

    def __init__(self, envs: list[gym.Env[Any, Any]], encoder: Encoder, actions: Actions) -> None:
        self.envs, self.actions, self._encoder = envs, actions, encoder
        self._logits = sum(actions.sizes)
        self._methods = [mask_method(env) if self._logits else None for env in envs]

    def read(
        self, copies: Iterable[int], observations: Sequence[Any], infos: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The inputs and masks of these copies."""
        if self._encoder.mask_in(observations[0]) is not None:
            masks = [self._encoder.mask_in(each) for each in observations]
        else:
            masks = [info.get("action_mask") for info in infos]
            if self._methods[0] and all(mask is None for mask in masks):
                masks = [method() if (method := self._methods[copy]) else None for copy in copies]
        return self._encoder.of_singles(observations), joined_masks(masks, self._logits)

    def checked(self, observations: Sequence[Any]) -> np.ndarray:
        """As inputs. It refuses those that are not finite, or not in their space's shape."""
        inputs = self._encoder.of_singles(observations)
        check_finite(inputs)
        return inputs
