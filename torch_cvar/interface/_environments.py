"""Making, sharing out and closing the copies of an environment."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import gymnasium as gym
import psutil
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, VectorEnv

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)
from torch_cvar.interface._actions import Actions
from torch_cvar.interface._conditions import Conditioned, Conditions, KeptOptions
from torch_cvar.interface._copies import Copies, SingleCopies, VectorCopies
from torch_cvar.interface._errors import EnvError
from torch_cvar.interface._generators import derived_seed, seeded
from torch_cvar.interface._limits import declared_limit
from torch_cvar.interface._locating import located
from torch_cvar.interface._observations import Encoder
from torch_cvar.interface._pools import SinglePool, VectorPool
from torch_cvar.interface._readers import Singles, Vector
from torch_cvar.interface._statistics import Statistics, normalizers
from torch_cvar.interface._tidy import Tidy, layers, tidied
from torch_cvar.interface._weights import Weights
from torch_cvar.risk import Warner

AnyEnv = gym.Env[Any, Any] | VectorEnv
EnvSource = str | AnyEnv | Callable[..., AnyEnv]
Vectorization = Literal["auto", "sync", "async"]

DEFAULT_MAX_STEPS = 1000

_DEFAULT_COPIES = {"native": 500, "sync": 32, "async": 4}
_MEMORY = 900 * 2**20  # Bytes for one set of copies. Training and its evaluations have one each.
_TRANSPARENT = gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, Tidy
_MAKE_KEYWORDS = "max_episode_steps", "disable_env_checker"
_REWARD_SCALERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward


class Environments:
    """One environment, however it was given, with its copies on demand.

    Attributes:
        borrowed: Whether the caller owns the one instance, so that there can be no other.
        time_limit: The limit that the environment declares, if any.
        conditions: What each episode draws at its start, if the user has declared that.
        most_copies: How many copies to run at once, unless they are native.
    """

    def __init__(
        self,
        source: EnvSource,
        kwargs: Mapping[str, Any] | None = None,
        num_envs: int | None = None,
        vectorization: Vectorization = "auto",
        statistics: Statistics | None = None,
        conditions: Mapping[str, Any] | str | None = None,
    ) -> None:
        if vectorization not in ("auto", "sync", "async"):
            raise ValueError(f"vectorization must be auto, sync or async, got {vectorization!r}")
        if num_envs is not None and num_envs < 1:
            raise ValueError(f"num_envs must be at least 1, got {num_envs}")
        self.borrowed, kwargs = isinstance(source, gym.Env | VectorEnv), dict(kwargs or {})
        if self.borrowed and kwargs:
            raise ValueError("env_kwargs needs an id or a factory, not an environment already made")
        source = located(source) if isinstance(source, str) else source
        self.make: Callable[..., Any] = _factory(source, kwargs)
        self.statistics, self._given_copies = statistics or Statistics(), num_envs
        self._kind = "sync" if vectorization == "auto" else str(vectorization)
        self.conditions = Conditions(conditions) if conditions else None
        first = _made(self.make, 0)
        if self.conditions and isinstance(first, VectorEnv):
            raise EnvError(
                "a vector environment cannot be given each episode's conditions: pass a single "
                "one, its class or its id"
            )
        may_be_native = vectorization == "auto" and not self.conditions
        if isinstance(source, str) and may_be_native and _has_native(first, kwargs):
            own = {name: value for name, value in kwargs.items() if name not in _MAKE_KEYWORDS}
            self._kind, self._make_native = "native", partial(gym.make_vec, source, **own)
        self.most_copies = _DEFAULT_COPIES[self._kind]
        made = [first] if self.borrowed or self.native else self._with_a_second(first)
        self._singles: list[gym.Env[Any, Any]] = []
        self._vectors: dict[int, VectorEnv] = {}
        for env in made:
            self._keep(env)
        self.first: Any = self._singles[0] if self._singles else first
        self.fixed = getattr(first, "num_envs", 1) if self.borrowed or self._vectors else None
        prefix = "" if self._singles else "single_"
        action_space = getattr(self.first, f"{prefix}action_space")
        self.actions = Actions(action_space)
        self.encoder = Encoder(getattr(self.first, f"{prefix}observation_space"), action_space)
        self.time_limit = declared_limit(self.first)
        self._check_wrappers()

    @property
    def native(self) -> bool:
        return self._kind == "native"

    def block_size(self, episodes: int) -> int:
        """How many episodes run at once. By default there are two blocks or more, for two ranks."""
        if self.fixed or self._kind == "async":
            return self.fixed or self._given_copies or self.most_copies
        if self._given_copies:
            return min(self._given_copies, episodes)
        blocks = 2 * -(-episodes // (2 * self.most_copies))
        return -(-episodes // blocks)

    def cut_at(self, max_steps: int | None) -> int:
        """The step at which to end an episode that is still going."""
        limits = [limit for limit in (max_steps, self.time_limit) if limit]
        return min(limits, default=DEFAULT_MAX_STEPS)

    def pool(self, size: int) -> SinglePool | VectorPool:
        reader = self._reader(size)
        return SinglePool(reader) if isinstance(reader, Singles) else VectorPool(reader)

    def copies(self, count: int, seed: int, limit: int, tilt: Any = None) -> Copies:
        count, draw_size = self.fixed or count, self.conditions.size if self.conditions else None
        reader = self._reader(count)
        weights = None if tilt is None else Weights(count, tilt, draw_size)
        if isinstance(reader, Singles):
            return SingleCopies(reader, seed, limit, weights)
        if weights and (self.fixed or self.native):
            raise EnvError(
                "a vector environment begins its later episodes without a tilt. Give a single "
                "one with sync or async copies, or train with gcvar"
            )
        return VectorCopies(reader, seed, limit, weights)

    def prepared(self, env: gym.Env[Any, Any], *, alone: bool = False) -> gym.Env[Any, Any]:
        """A single copy, as all are played."""
        return _prepared(env, self.conditions, owned=alone or not self.borrowed, alone=alone)

    def bare(self) -> Any:
        """The environment inside, or None if a wrapper may change how it plays."""
        *wrappers, inner = layers(self.first)
        return inner if all(type(wrapper) in _TRANSPARENT for wrapper in wrappers) else None

    def method(self, name: str) -> Any:
        """A method of the environment, or None."""
        env = self.first
        if isinstance(env, gym.Env):
            return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
        copies = getattr(env.unwrapped, "envs", None)
        return getattr(copies[0].unwrapped if copies else env.unwrapped, name, None)

    def close(self) -> None:
        if not self.borrowed:
            self._close_vectors()
            while self._singles:
                self._singles.pop().close()

    def _with_a_second(self, first: Any) -> list[Any]:
        """A second copy shows whether the factory makes new ones, and what each weighs."""
        if isinstance(first, VectorEnv) and not hasattr(first.unwrapped, "envs"):
            return [first]
        before = psutil.Process().memory_info().rss
        second = _made(self.make, 1)
        weight = psutil.Process().memory_info().rss - before
        self.borrowed = second.unwrapped is first.unwrapped
        while self.most_copies > 1 and self.most_copies * weight > _MEMORY:
            self.most_copies //= 2
        if self.borrowed or isinstance(first, gym.Env):
            return [first] if self.borrowed else [first, second]
        second.close()
        return [first]

    def _keep(self, env: Any) -> None:
        self.statistics.adopt(env)
        if isinstance(env, VectorEnv):
            self._vectors[env.num_envs] = env
            inner = [copy.unwrapped for copy in getattr(env.unwrapped, "envs", ())]
        else:
            self._singles.append(self.prepared(env))
            inner = [copy.unwrapped for copy in self._singles]
        if len(set(map(id, inner))) < len(inner):
            raise EnvError(
                "several copies are one and the same environment: make a new one for each"
            )

    def _reader(self, size: int) -> Singles | Vector:
        if size not in self._vectors:
            if self._kind == "sync" or self.borrowed:
                while len(self._singles) < size:
                    self._keep(_made(self.make, len(self._singles)))
                return Singles(self._singles[:size], self.encoder, self.actions)
            if self.native:  # Keep one size: a growing batch would pile them up.
                self._close_vectors()
                self._vectors[size] = self._make_native(num_envs=size)
            else:
                makers = [partial(_made_alone, self.make, i, self.conditions) for i in range(size)]
                self._vectors[size] = AsyncVectorEnv(makers)
        return Vector(self._vectors[size], self.encoder, self.actions)

    def _check_wrappers(self) -> None:
        if self._kind == "async" and not self.fixed and normalizers(self.first):
            raise EnvError(
                "NormalizeObservation's statistics cannot be shared between processes. Leave the "
                "wrapper out, since training scales observations itself, or use sync copies"
            )
        if any(isinstance(layer, _REWARD_SCALERS) for layer in layers(self.first)):
            Warner()(
                "NormalizeReward rescales the rewards as it goes, so every return and CVaR is in "
                "units that keep changing. Leave it out: training does not depend on their scale."
            )

    def _close_vectors(self) -> None:
        while self._vectors:
            self._vectors.popitem()[1].close()


def _made(make: Callable[[], Any], index: int) -> Any:
    with seeded(derived_seed(0, index)):  # Its constructor may draw from a global generator.
        env = make()
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(f"the factory must return a Gymnasium environment, got {env!r}")
    return env


def _prepared(env: Any, conditions: Conditions | None, **how: bool) -> gym.Env[Any, Any]:
    env = tidied(env, **how)
    return Conditioned(env, conditions) if conditions else env


def _made_alone(make: Any, index: int, conditions: Conditions | None) -> gym.Env[Any, Any]:
    return KeptOptions(_prepared(_made(make, index), conditions, owned=True, alone=True))


def _has_native(env: Any, kwargs: Mapping[str, Any]) -> bool:
    """Whether the id has a vector environment that plays as the single one does."""
    spec = env.spec
    if not getattr(spec, "vector_entry_point", None) or spec.additional_wrappers:
        return False
    # We can apply a limit ourselves, but cannot lift the one that it was registered with.
    return "max_episode_steps" not in kwargs or gym.spec(spec.id).max_episode_steps is None


def _factory(source: EnvSource, kwargs: dict[str, Any]) -> Callable[..., Any]:
    if isinstance(source, str):
        return partial(gym.make, source, **kwargs)
    if isinstance(source, gym.Env | VectorEnv):
        return lambda: source
    if not callable(source):
        raise TypeError(f"env must be a Gymnasium id, environment or factory, got {source!r}")
    is_class = isinstance(source, type) and issubclass(source, gym.Env)
    if is_class and (kwargs.keys() - inspect.signature(source).parameters.keys()) & {
        *_MAKE_KEYWORDS
    }:
        return partial(gym.make, EnvSpec("Custom", source), **kwargs)  # type: ignore[arg-type]
    return partial(source, **kwargs)
