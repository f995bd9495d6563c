"""Making, sharing out and closing the copies of an environment that a sampler plays."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)
from torch_cvar.interface._actions import Actions
from torch_cvar.interface._observations import Encoder
from torch_cvar.interface._pools import SinglePool, VectorPool

AnyEnv = gym.Env[Any, Any] | VectorEnv
EnvSource = str | AnyEnv | Callable[..., AnyEnv]
Vectorization = Literal["auto", "sync", "async"]

_DEFAULT_COPIES = {"native": 500, "sync": 32, "async": 4}
_TRANSPARENT = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class Environments:
    """One environment, however it was given, with a pool of its copies on demand."""

    def __init__(
        self,
        source: EnvSource,
        kwargs: Mapping[str, Any] | None = None,
        num_envs: int | None = None,
        vectorization: Vectorization = "auto",
    ) -> None:
        if vectorization not in ("auto", "sync", "async"):
            raise ValueError(f"vectorization must be auto, sync or async, got {vectorization!r}")
        if num_envs is not None and num_envs < 1:
            raise ValueError(f"num_envs must be at least 1, got {num_envs}")
        self._borrowed = isinstance(source, gym.Env | VectorEnv)
        if self._borrowed and kwargs:
            raise ValueError("env_kwargs needs an id or a factory, not an environment already made")
        self.make: Callable[..., Any] = _factory(source, kwargs or {})
        self.first: Any = self.make()
        if not isinstance(self.first, gym.Env | VectorEnv):
            raise TypeError(f"the factory must return a Gymnasium environment, got {self.first!r}")
        self._singles = [] if isinstance(self.first, VectorEnv) else [self.first]
        self._vectors = (
            {self.first.num_envs: self.first} if isinstance(self.first, VectorEnv) else {}
        )
        prefix = "" if self._singles else "single_"
        action_space = getattr(self.first, f"{prefix}action_space")
        self.actions = Actions(action_space)
        self.encoder = Encoder(getattr(self.first, f"{prefix}observation_space"), action_space)
        self._kind = "sync" if vectorization == "auto" else str(vectorization)
        has_native = getattr(self.first.spec, "vector_entry_point", None)
        if isinstance(source, str) and vectorization == "auto" and has_native:
            self._kind, self._make_native = "native", partial(gym.make_vec, source, **kwargs or {})
        self._fixed = (
            getattr(self.first, "num_envs", 1) if self._borrowed or self._vectors else None
        )
        self._limit = num_envs

    @property
    def native(self) -> bool:
        return self._kind == "native"

    def block_size(self, episodes: int) -> int:
        """How many episodes run at once. By default there are two blocks or more, for two ranks."""
        if self._fixed or self._kind == "async":
            return self._fixed or self._limit or _DEFAULT_COPIES["async"]
        if self._limit:
            return min(self._limit, episodes)
        blocks = 2 * -(-episodes // (2 * _DEFAULT_COPIES[self._kind]))
        return -(-episodes // blocks)

    def pool(self, size: int) -> SinglePool | VectorPool:
        if size not in self._vectors:
            if self._kind == "sync" or self._borrowed:
                self._singles += [self.make() for _ in range(size - len(self._singles))]
                return SinglePool(self._singles, self.encoder, self.actions)
            if self.native:  # Keep one size: a growing batch would pile them up.
                self._close_vectors()
                self._vectors[size] = self._make_native(num_envs=size)
            else:
                self._vectors[size] = AsyncVectorEnv([self.make] * size)
        return VectorPool(self._vectors[size], self.encoder, self.actions)

    def time_limit(self) -> int | None:
        """The limit that the environment declares, if any."""
        inner = self.first.unwrapped
        spec = inner.call("spec")[0] if hasattr(inner, "call") else self.first.spec
        rules = getattr(inner, "rules", None)
        return getattr(spec, "max_episode_steps", None) or getattr(rules, "max_steps", None)

    def bare(self) -> Any:
        """The environment inside, or None if a wrapper may change how it plays."""
        env = self.first
        while type(env) in _TRANSPARENT:
            env = env.env
        return env if env is env.unwrapped else None

    def method(self, name: str) -> Any:
        """A method of the environment, or None."""
        env = self.first
        if isinstance(env, gym.Env):
            return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
        copies = getattr(env.unwrapped, "envs", None)
        return getattr(copies[0].unwrapped if copies else env.unwrapped, name, None)

    def close(self) -> None:
        if not self._borrowed:
            self._close_vectors()
            while self._singles:
                self._singles.pop().close()

    def _close_vectors(self) -> None:
        while self._vectors:
            self._vectors.popitem()[1].close()


def _factory(source: EnvSource, kwargs: Mapping[str, Any]) -> Callable[[], Any]:
    if isinstance(source, str):
        return partial(gym.make, source, **kwargs)
    if isinstance(source, gym.Env | VectorEnv):
        return lambda: source
    if not callable(source):
        raise TypeError(f"env must be a Gymnasium id, environment or factory, got {source!r}")
    return partial(source, **kwargs)
