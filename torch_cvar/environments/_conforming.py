"""Converting what `reset` and `step` return to Gymnasium's own form."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from cvar_envs.wrappers import as_number
from torch_cvar._errors import BATCH_ADVICE, EnvError, NotFiniteError
from torch_cvar.environments._chains import layers, overriding
from torch_cvar.environments._generators import OwnGenerators, seed_globals
from torch_cvar.environments._limits import wrapper_limit

_STEP = "step() must return (observation, reward, terminated, truncated, info)"
_NUMBERS = {float, int, np.float64, np.float32, np.int64}
_OF_MAKE = gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, gym.wrappers.TimeLimit


def checked_reward(reward: Any) -> float:
    try:
        number = reward if type(reward) is float else as_number(reward)
    except ValueError as error:
        advice = f". {BATCH_ADVICE}" if getattr(reward, "ndim", 0) else ""
        raise EnvError(f"{error}: return one float from step(){advice}") from None
    if not math.isfinite(number):
        raise NotFiniteError(
            f"the environment gave a reward that is NaN or infinite ({number}): look in its step() "
            "for a division by zero, an overflow or missing data"
        )
    return number


def _flag(value: Any, name: str) -> bool:
    try:
        return bool(value)
    except (ValueError, RuntimeError):
        raise EnvError(f"{name} must be one bool, got {value!r}") from None


def checked_info(info: Any) -> dict[str, Any]:
    if info is not None and not isinstance(info, Mapping):
        raise EnvError(f"info must be a dict, got {info!r}: return {{}} if there is nothing to say")
    return dict(info or {})


class Conforming(gym.Wrapper[Any, Any, Any, Any]):
    """Takes the old Gym interface and other types, and makes a seed fix the episode.

    Attributes:
        repaired: Whether `reset` or `step` has returned a tuple or an info of another form.
    """

    def __init__(
        self, env: gym.Env[Any, Any], own: OwnGenerators | None = None, *, alone: bool = False
    ) -> None:
        """`alone` says that it has its process, and so the global generators, to itself."""
        super().__init__(env)
        self._own, self._alone, self.repaired = own, alone, False
        self._ignores_seed = True  # Until a first reset shows otherwise.
        parameters = inspect.signature(env.reset).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        self._keywords = {name for name in ("seed", "options") if takes_any or name in parameters}

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if options and "options" not in self._keywords:
            raise EnvError(
                "reset() takes no options: define reset(self, *, seed=None, options=None)"
            )
        inner = self.env.unwrapped
        if seed is not None:
            self._seed(inner, seed)
        before = inner.np_random
        given = {"seed": seed, "options": options}
        try:
            result: Any = self.env.reset(**{name: given[name] for name in self._keywords})
        except (TypeError, AttributeError) as error:
            if options is None and "'NoneType' object" in str(error):
                error.add_note(
                    "reset() got options=None. If it reads them, give --scenarios or --conditions"
                )
            raise
        if seed is not None:
            self._ignores_seed = inner.np_random is before
        if result is None:
            raise EnvError("reset() returned nothing: it must return (observation, info)")
        pair = isinstance(result, tuple | list) and len(result) == 2
        if pair and (result[1] is None or isinstance(result[1], Mapping)):
            self.repaired |= result[1] is None
            return result[0], checked_info(result[1])
        self.repaired = True
        return result, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        result: Any = self.env.step(action)
        try:
            observation, reward, terminated, truncated, info = result
        except (TypeError, ValueError):
            observation, reward, terminated, truncated, info = _from_other_form(result)
            self.repaired = True
        if type(reward) not in _NUMBERS or not math.isfinite(reward := float(reward)):
            reward = checked_reward(reward)
        if type(terminated) is not bool or type(truncated) is not bool:
            terminated, truncated = _flag(terminated, "terminated"), _flag(truncated, "truncated")
        if type(info) is not dict:
            self.repaired |= info is None
            info = checked_info(info)
        return observation, reward, terminated, truncated, info

    def _seed(self, inner: gym.Env[Any, Any], seed: int) -> None:
        if self._alone:
            seed_globals(seed)
        if self._ignores_seed:  # It does not call super().reset(seed=seed).
            gym.Env.reset(inner, seed=seed)
        if self._own:
            self._own.seed(seed)


def _from_other_form(result: Any) -> tuple[Any, ...]:
    if not isinstance(result, tuple | list):
        raise EnvError(f"{_STEP}, but it returned {type(result).__name__}")
    if len(result) == 6:  # Safety-Gymnasium's, with a cost after the reward.
        return *result[:2], *result[3:5], checked_info(result[5]) | {"cost": result[2]}
    if len(result) != 4:
        raise EnvError(f"{_STEP}, but it returned {len(result)} values")
    if result[3] is None or isinstance(result[3], Mapping):  # Gym's (..., done, info).
        return *result[:3], False, result[3]
    return *result, {}


def has_own_wrappers(env: Any) -> bool:
    """Whether it has others than those that `gym.make` adds."""
    return any(type(wrapper) not in _OF_MAKE for wrapper in list(layers(env))[:-1])


def conforming(
    env: gym.Env[Any, Any], *, owned: bool, alone: bool = False, beneath: bool = False
) -> gym.Env[Any, Any]:
    """The environment under `Conforming`, with its own chain of wrappers left as it is.

    Args:
        env: A single environment.
        owned: Whether it is one of our copies, as against the user's one instance.
        alone: As for `Conforming`.
        beneath: Its wrappers cannot read what it returns, so that is made to conform too.
    """
    *wrappers, inner = layers(env)
    own = OwnGenerators(inner, [*wrappers, inner] if owned else [])
    if owned and not has_own_wrappers(env):  # Those refuse other types, and add only a limit.
        limit, env = wrapper_limit(env), Conforming(inner, own, alone=alone)
        return gym.wrappers.TimeLimit(env, limit) if limit else env
    if beneath:
        below = Conforming(inner)
        env = overriding(env, reset=staticmethod(below.reset), step=staticmethod(below.step))
    return Conforming(env, own, alone=alone)
