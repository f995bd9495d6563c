"""Making, sharing out and closing the copies of an environment."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, Literal

import gymnasium as gym
from gymnasium.vector import VectorEnv

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)
from torch_cvar._costs import Cost
from torch_cvar._errors import EnvError
from torch_cvar.environments._actions import Actions
from torch_cvar.environments._chains import layers
from torch_cvar.environments._conditions import Conditioned, Conditions
from torch_cvar.environments._conforming import Conforming, conforming, has_own_wrappers
from torch_cvar.environments._costs import CostReader
from torch_cvar.environments._limits import declared_limits, wrapper_limit
from torch_cvar.environments._locating import located
from torch_cvar.environments._making import EnvSource, factory_of, made, native_factory
from torch_cvar.environments._observations import Encoder
from torch_cvar.environments._scenario_trials import check_scenarios_matter, measured_overlap
from torch_cvar.environments._scenarios import SCENARIO, InScenarios, Scenarios
from torch_cvar.environments._singles import SingleEnvsReader
from torch_cvar.environments._statistics import Statistics, normalizers, refuse_reward_scaling
from torch_cvar.environments._trials import MOST_REPEATED_STEPS, MOST_REPEATS, Trial, Trials
from torch_cvar.environments._vector import VectorReader
from torch_cvar.environments._workers import close_vector, in_workers
from torch_cvar.risk import Warner

Vectorization = Literal["auto", "sync", "async"]

_DEFAULT_COPIES = {"native": 500, "sync": 32, "async": 4}
_TRANSPARENT = gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, Conforming
_CARRIES_STATE = (
    "the environment carries state from one episode to the next, such as a place in its data or a "
    "generator that reset() does not seed, so its copies would repeat each other"
)
_DRAW_EACH_START = (
    "draw each episode's start from self.np_random, after super().reset(seed=seed). For recorded "
    "data, list the starts with --scenarios instead"
)


class Environments:
    """One environment, however it was given, with its copies on demand.

    Attributes:
        borrowed: Whether the caller owns the one instance, so that there can be no other.
        limits: The time limits that the environment declares. The first is its `time_limit`.
        applied_limit: That of a `TimeLimit` around the single environment, if native copies play.
        generators: The global generators that a trial episode drew from.
        trial_ended: Whether that episode ended by itself.
        default_cut: Where to cut episodes that have no longer limit, as runs before format 4 did.
        in_order: Whether one copy plays all episodes, since several would repeat each other.
        conditions: What each episode draws at its start, if the user has declared that.
        scenarios: The recorded data that each episode starts from, if the user has listed that.
        costs: The keys of the info that episodes add up.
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
        default_cut: int | None = None,
        scenarios: Scenarios | None = None,
        costs: Iterable[Cost] = (),
    ) -> None:
        if vectorization not in ("auto", "sync", "async"):
            raise ValueError(f"vectorization must be auto, sync or async, got {vectorization!r}")
        if num_envs is not None and num_envs < 1:
            raise ValueError(f"num_envs must be at least 1, got {num_envs}")
        self.borrowed, kwargs = isinstance(source, gym.Env | VectorEnv), dict(kwargs or {})
        if self.borrowed and kwargs:
            raise ValueError("env_kwargs needs an id or a factory, not an environment already made")
        source = located(source) if isinstance(source, str) else source
        self.make: Callable[..., Any] = factory_of(source, kwargs)
        self.statistics, self._given_copies = statistics or Statistics(), num_envs
        self._kind = "sync" if vectorization == "auto" else str(vectorization)
        self.conditions = Conditions(conditions) if conditions else None
        self.default_cut, first = default_cut, made(self.make, 0)
        self.scenarios, self.costs = scenarios, CostReader(costs)
        options = "conditions" if self.conditions else "scenario" if scenarios else None
        if options and isinstance(first, VectorEnv):
            raise EnvError(
                f"a vector environment cannot be given each episode's {options}: pass a single "
                "one, its class or its id"
            )
        if scenarios and self.conditions and SCENARIO in self.conditions.declared:
            raise EnvError(f"with scenarios, no condition may be named {SCENARIO!r}")
        self._check_wrappers(first)
        vector = isinstance(first, VectorEnv)
        self.actions = Actions(first.single_action_space if vector else first.action_space)
        self.encoder = Encoder.of(first)
        self._trials = Trials(self.encoder, self.actions, self.conditions, scenarios)
        may_be_native = vectorization == "auto" and not options
        if (
            isinstance(source, str)
            and may_be_native
            and (native := native_factory(source, first, kwargs))
        ):
            self._kind, self._make_native = "native", native
        self.most_copies = _DEFAULT_COPIES[self._kind]
        copies = [first] if self.borrowed or self.native else self._with_a_second(first)
        self._beneath, trial = self._tried(copies[1]) if copies[1:] else (False, None)
        self.generators, self.trial_ended = (
            (trial.generators, trial.ended) if trial else ([], False)
        )
        self.costs.note(trial.keys if trial else ())
        if trial and self._trials.rewinds(
            conforming(copies[1], owned=True, beneath=self._beneath), trial
        ):
            raise EnvError(
                "the environment goes back to its first episode whenever reset() gets a seed. Each "
                f"episode has a seed here, so all would be the same: {_DRAW_EACH_START}"
            )
        self._singles: list[gym.Env[Any, Any]] = []
        self._vectors: dict[int, VectorEnv] = {}
        self.in_order, self._probed = False, 0
        if options:
            self._tried_env = conforming(copies[-1], owned=not self.borrowed, beneath=self._beneath)
            self._check_options()
        for env in copies:
            self._keep(env)
        self.first: Any = self._singles[0] if self._singles else first
        self.fixed = first.num_envs if self._vectors else 1 if self.borrowed else None
        self.limits = declared_limits(first)
        self.time_limit = next(iter(self.limits), None)
        self.applied_limit = wrapper_limit(first) if self.native else None

    @property
    def native(self) -> bool:
        return self._kind == "native"

    def block_size(self, episodes: int) -> int:
        """How many episodes run at once. By default there are two blocks or more, for two ranks."""
        if self.in_order:
            return 1
        if self.fixed or self._kind == "async":
            return self.fixed or self._given_copies or self.most_copies
        if self._given_copies:
            return min(self._given_copies, episodes)
        blocks = 2 * -(-episodes // (2 * self.most_copies))
        return -(-episodes // blocks)

    def reader(self, size: int) -> SingleEnvsReader | VectorReader:
        """This many copies, unless their number is fixed."""
        size = self.fixed or size
        if size not in self._vectors:
            if self._kind == "sync" or self.borrowed:
                while len(self._singles) < size:
                    self._keep(made(self.make, len(self._singles)))
                return SingleEnvsReader(self._singles[:size], self.encoder, self.actions)
            if self.native:  # Keep one size: a growing batch would pile them up.
                self._close_vectors()
                self._vectors[size] = self._make_native(num_envs=size)
            else:
                alone = partial(
                    _made_alone, self.make, self.conditions, self.scenarios, self._beneath
                )
                self._vectors[size] = in_workers(alone, size)
        return VectorReader(self._vectors[size], self.encoder, self.actions)

    def prepared(self, env: gym.Env[Any, Any], *, alone: bool = False) -> gym.Env[Any, Any]:
        """A single copy, as all are played."""
        owned = alone or not self.borrowed
        return _prepared(
            env, self.conditions, self.scenarios, owned=owned, alone=alone, beneath=self._beneath
        )

    def check_copies(
        self, episodes: int = MOST_REPEATS, processes: int = 1, steps: int = MOST_REPEATED_STEPS
    ) -> None:
        """Go over to one copy, if new ones would each play the same sequence of episodes.

        The check takes about this many `steps` at most.
        """
        has_spares = hasattr(self.first.unwrapped, "env_fns") if self.fixed else not self.native
        size = self.block_size(episodes)
        # A much longer batch reaches further into the sequence, so it is tried anew.
        further = self._probed < MOST_REPEATS and episodes > 2 * self._probed
        if has_spares and min(size * processes, episodes) > 1 and further:
            if self._kind == "sync":
                self.reader(size)  # The copies that play get the first pick.
            with ExitStack() as cleanup:
                repeats = self._trials.carries_state(self._spares(cleanup), episodes, steps)
            if repeats and (self.fixed or processes > 1):
                remedy = "give a single environment" if self.fixed else "use a single process"
                raise EnvError(f"{_CARRIES_STATE}. Either {remedy}, or {_DRAW_EACH_START}")
            if repeats:
                Warner()(
                    f"Episodes are played in order, by a single copy, since {_CARRIES_STATE}. To "
                    f"play several at once, {_DRAW_EACH_START}."
                )
            self.in_order, self._probed = repeats, episodes

    def check_costs(self, *, patient: bool = False) -> None:
        """Refuse a cost that has not appeared so far, nor does in some random play.

        If there is no spare copy to play in, a `patient` check refuses only a misspelt name.
        """
        if not self.costs.unseen:
            return
        with ExitStack() as cleanup:
            for env in islice(self._spares(cleanup), not (self.borrowed or self.fixed)):
                self._trials.look_for_costs(self.prepared(env), self.costs)
                patient = False
        if not patient or self.costs.seems_misspelt:
            self.costs.check_seen()

    def overlap_of_scenarios(self, steps: float, harmless: int) -> int:
        """As `measured_overlap` gives it, from the scenarios that episodes draw."""
        assert self.scenarios is not None
        values = self.scenarios.drawn_values
        return measured_overlap(
            self._trials, self._tried_env, values, self.time_limit, steps, harmless
        )

    def trial_reader(self) -> SingleEnvsReader | VectorReader:
        """One copy, which is a single environment wherever there is one."""
        if self._singles:
            return SingleEnvsReader(self._singles[:1], self.encoder, self.actions)
        return self.reader(1)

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
        self.statistics.release()
        if not self.borrowed:
            self._close_vectors()
            while self._singles:
                self._singles.pop().close()

    def _with_a_second(self, first: Any) -> list[Any]:
        """A second copy shows whether the factory makes new ones."""
        if isinstance(first, VectorEnv) and not hasattr(first.unwrapped, "envs"):
            return [first]
        second = made(self.make, 1)
        self.borrowed = second.unwrapped is first.unwrapped
        if self.borrowed or isinstance(first, gym.Env):
            return [first] if self.borrowed else [first, second]
        second.close()
        return [first]

    def _tried(self, env: gym.Env[Any, Any]) -> tuple[bool, Trial]:
        """Whether it must be made to conform beneath its wrappers too, and a trial episode.

        A chain that a plain loop can play is always played as it is.
        """
        trial = self._trials.play(as_built := conforming(env, owned=True))
        if has_own_wrappers(env) and (trial.failed or as_built.get_wrapper_attr("repaired")):
            other = self._trials.play(conforming(env, owned=True, beneath=True))
            if (not other.failed, len(other.actions)) >= (not trial.failed, len(trial.actions)):
                return not other.failed or len(other.actions) > len(trial.actions), other
        return False, trial

    def _check_options(self) -> None:
        if scenarios := self.scenarios:
            check_scenarios_matter(self._trials, self._tried_env, scenarios.drawn_values)
        if self.conditions and (lost := self._trials.lost_conditions(self._tried_env)):
            raise EnvError(
                f"the conditions ({', '.join(lost)}) do not seem to reach the environment, so "
                "every figure would leave them out. Each wrapper's reset() must pass its options "
                f"on, and the environment's must read them by name, as in options[{lost[0]!r}]"
            )

    def _spares(self, cleanup: ExitStack) -> Iterator[gym.Env[Any, Any]]:
        """Two new copies, as they would be played."""
        inner = self.first.unwrapped
        for index in 0, 1:
            try:
                env = made(inner.env_fns[index] if self.fixed else self.make, index)
            except Exception:  # A factory may have only so many to give.
                return
            in_use = getattr(inner, "envs", ()) if self.fixed else self._singles
            if any(env.unwrapped is each.unwrapped for each in in_use):
                return
            cleanup.callback(env.close)
            yield (
                Conforming(env)
                if self.fixed
                else conforming(env, owned=True, beneath=self._beneath)
            )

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

    def _check_wrappers(self, env: Any) -> None:
        if (
            self._kind == "async"
            and isinstance(env, gym.Env)
            and not self.borrowed
            and normalizers(env)
        ):
            raise EnvError(
                "NormalizeObservation's statistics cannot be shared between processes. Leave the "
                "wrapper out, since training scales observations itself, or use sync copies"
            )
        refuse_reward_scaling(env)
        for layer in layers(env):
            if hasattr(type(layer), "check_playable"):  # As `CVaRVectorWrapper` has.
                layer.check_playable()

    def _close_vectors(self) -> None:
        while self._vectors:
            close_vector(self._vectors.popitem()[1])


def _prepared(
    env: Any, conditions: Conditions | None, scenarios: Scenarios | None, **how: bool
) -> gym.Env[Any, Any]:
    env = conforming(env, **how)
    env = Conditioned(env, conditions) if conditions else env
    return InScenarios(env, scenarios) if scenarios else env


def _made_alone(
    make: Any, conditions: Conditions | None, scenarios: Scenarios | None, beneath: bool, index: int
) -> Any:
    return _prepared(
        made(make, index), conditions, scenarios, owned=True, alone=True, beneath=beneath
    )
