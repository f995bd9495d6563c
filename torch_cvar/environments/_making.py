"""From whatever names an environment to one new instance of it."""

import copy
import inspect
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv

from torch_cvar._errors import BATCH_ADVICE, EnvError
from torch_cvar.environments._generators import derived_seed, seeded

AnyEnv = gym.Env[Any, Any] | VectorEnv
EnvSource = str | AnyEnv | Callable[..., AnyEnv]

_MAKE_KEYWORDS = {"max_episode_steps", "disable_env_checker"}


def factory_of(source: EnvSource, kwargs: dict[str, Any]) -> Callable[..., Any]:
    if isinstance(source, str):
        return partial(_call_with, gym.make, (source,), kwargs)
    if isinstance(source, gym.Env | VectorEnv):
        return lambda: source
    if not callable(source) or (hasattr(source, "step") and not isinstance(source, type)):
        raise TypeError(f"env must be a Gymnasium id, environment or factory, {_got(source)}")
    is_class = isinstance(source, type) and issubclass(source, gym.Env)
    if is_class and (kwargs.keys() - inspect.signature(source).parameters.keys()) & _MAKE_KEYWORDS:
        return partial(_call_with, gym.make, (EnvSpec("Custom", source),), kwargs)  # type: ignore[arg-type]
    return partial(_call_with, source, (), kwargs)


def _call_with(make: Any, arguments: Any, keywords: dict[str, Any], /, **more: Any) -> Any:
    """An environment may change its keywords or keep its state in them, so each gets its own."""
    return make(*arguments, **_unshared(keywords) | more)


def _unshared(value: Any) -> Any:
    """A copy of plain containers and writable arrays. Any other object stays the user's own."""
    if isinstance(value, dict | list):
        own = copy.copy(value)
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            own[key] = _unshared(each)
        return own
    if type(value) is tuple:
        return tuple(map(_unshared, value))
    writable = type(value) is np.ndarray and value.flags.writeable
    return copy.copy(value) if writable or isinstance(value, set | deque) else value


def native_factory(name: str, env: Any, kwargs: Mapping[str, Any]) -> Callable[..., Any] | None:
    """What makes the id's own vector environment, if that plays as the single `env` does."""
    spec = env.spec
    if not getattr(spec, "vector_entry_point", None) or spec.additional_wrappers:
        return None
    # We can apply a limit ourselves, but cannot lift the one that it was registered with.
    if "max_episode_steps" in kwargs and gym.spec(spec.id).max_episode_steps is not None:
        return None
    own = {keyword: value for keyword, value in kwargs.items() if keyword not in _MAKE_KEYWORDS}
    return partial(_call_with, gym.make_vec, (name,), own)


def made(make: Callable[[], Any], index: int) -> Any:
    with seeded(derived_seed(0, index)):  # Its constructor may draw from a global generator.
        env = make()
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(f"the factory must return a Gymnasium environment, {_got(env)}")
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    for name in f"{prefix}observation_space", f"{prefix}action_space":
        if not isinstance(getattr(env, name, None), gym.Space):
            raise EnvError(f"the environment needs a Gymnasium space as {name}: set it in __init__")
    if isinstance(env, gym.Env) and _is_batched(env):
        raise EnvError(f"{type(env.unwrapped).__name__} is not one environment. {BATCH_ADVICE}")
    return env


def _is_batched(env: Any) -> bool:
    count = getattr(env.unwrapped, "num_envs", 1)
    single = getattr(env.unwrapped, "single_action_space", env.action_space)
    return (
        count != 1 and single != env.action_space and (env.action_space.shape or ())[:1] == (count,)
    )


def _got(value: Any) -> str:
    if not hasattr(value, "step"):
        return f"got {value!r}"
    return f"got a {type(value).__name__}, which is not a gymnasium.Env. {BATCH_ADVICE}"
