"""Wrappers that turn a CVaR problem into one that any risk-neutral learner can solve.

The best CVaR policy maximises E[min(R, cap)] for the right cap, and needs to know its return so far
(Bäuerle and Ott, 2011). Paying that capped return step by step follows Mead et al. (2025).
"""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

_Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


def as_number(reward: Any) -> float:
    """Internal: a reward as a float, from a number or from any container of one."""
    try:
        if isinstance(reward, str | bytes):
            raise TypeError
        return float(reward.item() if hasattr(reward, "item") else np.asarray(reward).item())
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(f"a reward must be one number, got {reward!r:.60}") from None


def _widened(space: gym.Space[Any], value: Any) -> np.ndarray:
    """Gymnasium's `flatten`, for any spelling of the value, and never in a small dtype."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        return np.concatenate([_widened(part, value[key]) for key, part in parts])
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return np.asarray(value, dtype=np.float32).ravel()
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        value = np.asarray(value, dtype=np.int64).reshape(space.shape or ())[()]
    return np.asarray(spaces.flatten(space, value))


class ObserveReturn(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Add the episode's return so far to the observation.

    A Dict observation gains the key "return". Any other is flattened, with the return last.
    Put this inside `CapReturn` and any reward scaling, so that it sees the raw rewards.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._return = 0.0
        inner, extra = env.observation_space, spaces.Box(-np.inf, np.inf, (1,), np.float32)
        if isinstance(inner, spaces.Dict):
            if "return" in inner.spaces:
                raise ValueError("the observation already has a 'return' key")
            self.observation_space = spaces.Dict({**inner.spaces, "return": extra})
        else:
            flat: Any = spaces.flatten_space(spaces.Tuple([inner, extra]))
            bounds = flat.low.astype(np.float32), flat.high.astype(np.float32)
            self.observation_space = spaces.Box(*bounds)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._return = 0.0
        return self._extended(observation), info

    def step(self, action: Any) -> _Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._return += as_number(reward)
        return self._extended(observation), reward, terminated, truncated, info

    def _extended(self, observation: Any) -> Any:
        inner, extra = self.env.observation_space, np.array([self._return], dtype=np.float32)
        if isinstance(inner, spaces.Dict):
            return {**observation, "return": extra}
        return np.concatenate([_widened(inner, observation), extra], dtype=np.float32)


class CapReturn(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Pay rewards that add up to `min(R, cap)`, where R is the raw return.

    `cap` may be set at any time, and counts from the next reset. `info["raw_return"]` holds the
    uncapped return so far.
    """

    def __init__(self, env: gym.Env[Any, Any], cap: float) -> None:
        RecordConstructorArgs.__init__(self, cap=cap)
        super().__init__(env)
        self.cap = self._episode_cap = cap
        self._return = self._paid = 0.0

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        if not self.cap > -math.inf:
            raise ValueError(f"cap must be a number or +inf, got {self.cap}")
        self._episode_cap, self._return, self._paid = self.cap, 0.0, 0.0
        return self.env.reset(**arguments)

    def step(self, action: Any) -> _Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._return += as_number(reward)
        paid_before, self._paid = self._paid, min(self._return, self._episode_cap)
        info = {**info, "raw_return": self._return}
        return observation, self._paid - paid_before, terminated, truncated, info
