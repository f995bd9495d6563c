"""Reading a user's chain of wrappers, which is never changed."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym


def layers(env: Any) -> Iterator[Any]:
    """The environment and all that it wraps, from the outside in."""
    yield env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield (env := env.env)


def overriding(env: Any, **methods: Any) -> Any:
    """A second handle on a chain, through which the innermost environment has these methods.

    Each layer of the handle is an instance of the layer's own class that shares its `__dict__`. So
    a wrapper still reads and sets the real attributes of what it wraps, and the user's own
    references see the chain as they built it. A class that is written in C allows no such
    instance, and then the chain itself is returned.
    """
    try:
        return _aliased_chain(env, methods)
    except TypeError:
        return env


def _aliased_chain(env: Any, methods: dict[str, Any]) -> Any:
    *wrappers, inner = layers(env)
    handle = _alias(inner, unwrapped=_constant(inner), **methods)
    for wrapper in reversed(wrappers):
        if type(wrapper) is not gym.wrappers.PassiveEnvChecker:  # It only checks the spelling.
            handle = _alias(wrapper, env=_constant(handle))
    return handle


def _constant(value: Any) -> property:
    """On a class, it takes precedence over the instance's own attribute."""
    return property(lambda _: value)


def _alias(original: Any, **members: Any) -> Any:
    members["__del__"] = lambda _: None  # Dropping an alias must not close the original.
    alias: Any = object.__new__(type(type(original).__name__, (type(original),), members))
    alias.__dict__ = original.__dict__
    return alias
