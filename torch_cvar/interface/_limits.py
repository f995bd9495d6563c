"""The time limit that an environment declares, wherever Gymnasium puts it."""

from typing import Any

from gymnasium.vector import VectorEnv

from torch_cvar.interface._tidy import layers

_NAME = "_max_episode_steps"  # TimeLimit's. It shows in no spec unless the id is registered.


def declared_limit(env: Any) -> int | None:
    inner = env.unwrapped
    if isinstance(inner, VectorEnv) and hasattr(inner, "call"):  # Sync or async copies.
        if all(inner.call("has_wrapper_attr", _NAME)):
            return int(max(inner.call(_NAME)))
        limits: list[Any] = [
            getattr(spec, "max_episode_steps", None) for spec in inner.call("spec")
        ]
        return max(limits) if all(limits) else None
    found = [vars(layer).get(name) for layer in layers(env) for name in (_NAME, _NAME[1:])]
    found += [getattr(getattr(inner, "rules", None), "max_steps", None)]
    if isinstance(inner, VectorEnv):
        found += [getattr(inner.spec, "max_episode_steps", None)]
    return min((int(n) for n in found if isinstance(n, int | float) and 0 < n < 1e18), default=None)
