"""The objects behind a callable policy, which may have a memory to reset or a mode to set."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
from torch import nn

from torch_cvar._errors import PolicyError

Reset = Callable[[], Any]


def owners(policy: Any) -> Iterator[Any]:
    """The policy, a method's object, and whatever a `partial` or a decorator has bound."""
    is_env = isinstance(policy, gym.Env | gym.vector.VectorEnv) or hasattr(policy, "step_async")
    if is_env or isinstance(policy, type) or inspect.ismodule(policy):
        return
    yield policy
    if isinstance(policy, partial):
        inner = [policy.func, *policy.args, *policy.keywords.values()]
    elif inspect.ismethod(policy):
        inner = [policy.__self__]
    else:
        decorated = inspect.isfunction(policy) and vars(policy).get("__wrapped__")
        inner = [decorated] if decorated else []
    for each in inner:
        yield from owners(each)


def resets_of(policy: Any, given: Reset | None) -> list[Reset]:
    """The policy's own `reset` methods, and then the given function. Each is there once."""
    if not (given is None or callable(given)):
        raise TypeError(f"reset must be a function to call before each episode, got {given!r}")
    resets = []
    for reset in (found for owner in owners(policy) for found in _own_resets(owner)):
        if not _needs_arguments(reset):
            resets.append(reset)
        elif given is None:
            raise PolicyError(
                f"the policy's {reset.__qualname__}() needs arguments, so it cannot be called "
                "before each episode. Pass reset= a function that calls it"
            )
    resets += [] if given is None else [given]
    return [reset for index, reset in enumerate(resets) if reset not in resets[:index]]


def _own_resets(owner: Any) -> Iterator[Reset]:
    """A module with no `reset` of its own has those of its submodules."""
    found = getattr(owner, "reset", None)
    # A recurrent network may have a layer of that name, for its reset gate.
    if callable(found) and not isinstance(found, nn.Module):
        yield found
    elif isinstance(owner, nn.Module):
        for child in owner.children():
            yield from _own_resets(child)


def _needs_arguments(function: Reset) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    except ValueError:  # It is compiled, and has no signature to read.
        pass
    return False
