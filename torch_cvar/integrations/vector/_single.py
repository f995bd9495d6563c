"""A single environment that shows what a policy saw in training."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from cvar_envs.wrappers import as_number
from torch_cvar._costs import Cost
from torch_cvar._errors import EnvError
from torch_cvar.environments import Actions, CostReader, Encoder, check_finite
from torch_cvar.policies import EpisodeState, InputScaling, Memory
from torch_cvar.policies.outside import rows_of_singles


def with_mask(info: Any, mask: Any) -> Any:
    """The info, with any mask that the flat observation no longer names."""
    if mask is None:
        return info
    if isinstance(info, list):  # As DictInfoToList gives it.
        return [with_mask(each, row) for each, row in zip(info, mask, strict=True)]
    return {**info, "action_mask": mask}


class ScaledObservations(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(
        self,
        env: gym.Env[Any, Any],
        encoder: Encoder,
        scaling: InputScaling,
        space: gym.Space[Any],
        costs: Sequence[Cost],
        memory: Memory | None,
    ) -> None:
        super().__init__(env)
        self._encoder, self._scaling, self.observation_space = encoder, scaling, space
        self._costs, self._state = CostReader(costs), EpisodeState.start(1, len(costs), memory)
        self._actions = Actions(env.action_space) if memory else None
        self._encoded = np.zeros((1, 0))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._state = self._state.restarted(0)
        return self._shown(observation), with_mask(info, self._encoder.mask_in(observation))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        move = None
        if actions := self._actions:
            move = self._encoded, rows_of_singles(actions, [action], clip=True)
        observation, reward, terminated, truncated, info = self.env.step(action)
        costs = self._costs.of_singles([info]) if self._costs else None
        self._state = self._state.after(as_number(reward), 1, costs, move)
        if not (terminated or truncated):
            info = with_mask(info, self._encoder.mask_in(observation))
            return self._shown(observation), reward, terminated, truncated, info
        shown = np.zeros(self.observation_space.shape or (), np.float32)
        with suppress(EnvError):  # A last observation is never used, and may lie outside its space.
            shown = self._shown(observation)
        return shown, reward, terminated, truncated, info

    def _shown(self, observation: Any) -> np.ndarray:
        check_finite(row := self._encoder.of_singles([observation]).reshape(1, -1))
        self._encoded = row
        return self._scaling(self._state.with_summary(row), self._state)[0]
