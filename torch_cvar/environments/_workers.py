"""Copies of an environment in subprocesses."""

import os
import pickle
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv

from torch_cvar._run_folders import skip_run_folders_in_imports


def in_workers(make: Callable[[int], gym.Env[Any, Any]], count: int) -> AsyncVectorEnv:
    """`make` gets each copy's number."""
    registry, parent = _Registry(), os.getpid()

    def start(index: int, _: _Registry = registry) -> gym.Env[Any, Any]:
        if os.getpid() != parent:  # Gymnasium also makes one here, to read its spaces.
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends it to every process.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A fork inherits the trainer's handler.
        return _KeptOptions(make(index))

    return AsyncVectorEnv([lambda index=index: start(index) for index in range(count)])  # type: ignore[misc]


def has_failed(env: Any) -> bool:
    """Whether one of a vector environment's workers has stopped, so that it answers no call."""
    inner = env.unwrapped
    return isinstance(inner, AsyncVectorEnv) and (
        inner.closed
        or None in inner.parent_pipes
        or not all(process.is_alive() for process in inner.processes)
        or inner._state.value != "default"  # noqa: SLF001 (a call was interrupted)
    )


def close_vector(env: Any) -> None:
    if has_failed(env):
        _stop_workers(env)
        return
    try:
        env.close()
    except (ConnectionError, EOFError):  # A worker that a Ctrl-C has reached may end at any time.
        if not isinstance(env.unwrapped, AsyncVectorEnv):
            raise
        _stop_workers(env)


def _stop_workers(env: Any) -> None:
    with suppress(Exception):  # The error that stopped a worker is the one to report.
        env.close(terminate=True)
    for process in env.unwrapped.processes:
        process.kill()
    env.unwrapped.closed = True


class _Registry:
    """Unpickling it registers this process's ids. A spawned worker starts without them."""

    def __reduce__(self) -> Any:
        specs = []
        for spec in gym.registry.values():
            with suppress(Exception):  # Only a worker that needs this id will miss it.
                specs.append(cloudpickle.dumps(spec))
        return _register, (specs,)


def _register(pickled: list[bytes]) -> None:
    skip_run_folders_in_imports()
    for each in pickled:
        with suppress(Exception):
            spec = pickle.loads(each)
            gym.registry[spec.id] = spec


class _KeptOptions(gym.Wrapper[Any, Any, Any, Any]):
    """A vector environment's own resets pass no options. They get those of its last seeded one."""

    _options: Any = None

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._options = options
        return self.env.reset(seed=seed, options=self._options)
