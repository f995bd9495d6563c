"""The time limits that an environment declares, wherever Gymnasium puts them.

A declared limit says how long to expect an episode to be. It is never a reason to end one: the name
may mean something else, and a wrapper may count steps in its own way.
"""

from numbers import Real
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torch_cvar.environments._chains import layers

_OF_TIME_LIMIT, _OWN = "_max_episode_steps", "max_episode_steps"


def wrapper_limit(env: Any) -> int | None:
    """The shortest of a single environment's `TimeLimit` wrappers."""
    limits = (vars(w)[_OF_TIME_LIMIT] for w in layers(env) if isinstance(w, gym.wrappers.TimeLimit))
    return min(limits, default=None)


def declared_limits(env: Any) -> list[int]:
    """The likeliest comes first."""
    inner = env.unwrapped
    if isinstance(inner, VectorEnv) and hasattr(inner, "call"):  # Sync or async copies.
        names = [n for n in (_OF_TIME_LIMIT, _OWN) if all(inner.call("has_wrapper_attr", n))]
        return [n for name in names for n in sorted(_counts(inner.call(name)), reverse=True)]
    found: list[Any] = sorted(_counts([vars(layer).get(_OF_TIME_LIMIT) for layer in layers(env)]))
    found += [getattr(getattr(inner, "rules", None), "max_steps", None)]
    found += [vars(layer).get(_OWN) for layer in layers(env)]
    if isinstance(inner, VectorEnv) and inner.spec:  # The spec keeps the registered limit too.
        found += [inner.spec.kwargs.get(_OWN, inner.spec.max_episode_steps)]
    return _counts(found)


def _counts(values: Any) -> list[int]:
    return [int(n) for n in map(float, (v for v in values if isinstance(v, Real))) if 1 <= n < 1e18]
