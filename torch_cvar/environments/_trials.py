"""Trial episodes with random actions, which show what an environment's code does not declare."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from torch_cvar.environments._actions import Actions
from torch_cvar.environments._chains import layers, overriding
from torch_cvar.environments._conditions import Conditions
from torch_cvar.environments._conforming import Conforming
from torch_cvar.environments._costs import PATIENCE, CostReader
from torch_cvar.environments._generators import drawn_from, global_states, seed_globals, seeded
from torch_cvar.environments._meter import count_steps
from torch_cvar.environments._observations import Encoder
from torch_cvar.environments._scenarios import SCENARIO, Scenarios
from torch_cvar.environments._singles import SingleEnvsReader
from torch_cvar.environments._statistics import held_still

_LONGEST = 1000  # Steps of one trial episode.
MOST_REPEATS, MOST_REPEATED_STEPS = 512, 10_000
_CONDITION_TRIALS, _REWIND_TRIALS = 8, 24


class Trial(NamedTuple):
    actions: list[Any]
    numbers: np.ndarray  # Every input and reward, or none of them if it `failed`.
    failed: bool  # Playing it for real will report the error.
    generators: list[str]  # The global ones that it drew from.
    ended: bool  # By itself.
    total: float  # Its return.
    keys: set[str]  # Of its steps' infos.

    def matches(self, other: "Trial") -> bool:
        same_size = self.numbers.shape == other.numbers.shape
        return same_size and (
            np.array_equal(self.numbers, other.numbers)  # The usual case, and far quicker.
            or np.allclose(self.numbers, other.numbers, 1e-6, 0, equal_nan=True)
        )


class Trials:
    """Every environment passed to it must be `Conforming`."""

    def __init__(
        self,
        encoder: Encoder,
        actions: Actions,
        conditions: Conditions | None,
        scenarios: Scenarios | None,
    ) -> None:
        self._encoder, self._actions, self._conditions = encoder, actions, conditions
        self._scenarios = scenarios

    def options(self, seed: int) -> dict[str, Any]:
        """For `reset`: any conditions, and any first scenario."""
        options = self._conditions.for_trial(seed) if self._conditions else {}
        scenarios = self._scenarios
        return options | ({SCENARIO: scenarios.values[scenarios.drawn[0]]} if scenarios else {})

    def play(
        self,
        env: Any,
        seed: int = 0,
        options: Any = None,
        script: Any = None,
        *,
        steady: bool = False,
    ) -> Trial:
        """One episode, with the actions of a `script`, or else legal ones at random.

        `steady` keeps to one random action, wherever that is legal.
        """
        with seeded(seed), held_still(env):
            before = global_states()
            trial = self._episode(env, seed, options or self.options(seed), script, steady=steady)
            return trial._replace(generators=drawn_from(before))

    def carries_state(self, spares: Iterator[Any], episodes: int, steps: int) -> bool:
        """Whether an episode depends on those before it, and in the same way in each new copy.

        Such copies repeat each other. Copies that differ by chance of their own do no harm.
        One episode is repeated for at most this many episodes or steps, but at least once.
        """
        if (env := next(spares, None)) is None or (first := self.play(env)).failed:
            return False
        most = min(episodes, MOST_REPEATS, max(steps // len(first.actions), 1))
        repeats, last = self._repeat(env, first, most)
        if last.matches(first) or (twin := next(spares, env)).unwrapped is env.unwrapped:
            return False
        again, twins_last = self._repeat(twin, first, repeats + 1)
        return again == repeats + 1 and twins_last.matches(last)

    def rewinds(self, env: Any, first: Trial) -> bool:
        """Whether every seed gives the `first` episode, and only unseeded resets go on from it."""
        if first.failed or self._conditions or self._scenarios:
            return False
        with seeded(0), held_still(env):
            second = self._episode(env, None, None, first.actions)
            if second.failed or second.matches(first):
                return False
            for seed in range(1, _REWIND_TRIALS):
                # Rounds of two lengths, or a state that merely alternates would pass too.
                for each, expected in [(seed, first), (None, second)][: 1 + seed % 2]:
                    if not self._episode(env, each, None, first.actions).matches(expected):
                        return False
        return True

    def lost_conditions(self, env: gym.Env[Any, Any]) -> list[str]:
        """The conditions that nothing reads and that change nothing, unless that looks meant."""
        assert self._conditions is not None
        names, asked, arrived = list(self._conditions.declared), set[str](), set[str]()
        inner = list(layers(env))[-1]

        def reset(_: Any, *args: Any, **kwargs: Any) -> Any:
            arrived.update(kwargs.get("options") or ())
            return inner.reset(*args, **kwargs)

        watched, lost = Conforming(overriding(env, reset=reset)), names
        for seed in range(_CONDITION_TRIALS):
            values, others = self.options(seed), self._conditions.for_trial(seed, flipped=True)
            trial = self.play(watched, seed, WatchedOptions(values, asked.add))
            if trial.failed:
                return []
            lost = [
                name
                for name in lost
                if name not in asked
                and trial.matches(
                    self.play(env, seed, values | {name: others[name]}, trial.actions)
                )
            ]
            # An environment may get more conditions than it needs. A misspelt name asks for others.
            if len(lost) < len(names) and asked <= set(values):
                lost = [name for name in lost if name not in arrived]
            if not lost:
                break
        return lost

    def look_for_costs(self, env: gym.Env[Any, Any], costs: CostReader) -> None:
        """A careful policy may never meet a cost whose key is given only when it arises."""
        steps = seed = 0
        while costs.unseen and not costs.seems_misspelt and steps < PATIENCE:
            trial = self.play(env, seed := seed + 1)
            costs.note(trial.keys)
            steps += max(len(trial.actions), 1)

    def _episode(
        self, env: Any, seed: int | None, options: Any, script: Any, *, steady: bool = False
    ) -> Trial:
        taken, seen, rewards, numbers, ends = list[Any](), [], [], None, [False]
        keys = set[str]()
        if not script:
            random = np.random.default_rng(seed)
            reader = SingleEnvsReader([env], self._encoder, self._actions)
        with suppress(Exception):
            observation, info = env.reset(seed=seed, options=options or None)
            while not any(ends) and len(taken) < (len(script) if script else _LONGEST):
                if script:
                    action = script[len(taken)]
                else:
                    masks = reader.read([0], [observation], [info])[1]
                    random = np.random.default_rng(seed) if steady else random
                    action = self._actions.for_singles(self._actions.any_legal(random, masks))[0]
                seen.append(observation)
                count_steps(1)
                observation, reward, *ends, info = env.step(action)
                taken.append(action)
                rewards.append(reward)
                keys.update(info)
            numbers = np.concatenate([self._encoder.of_singles(seen).ravel(), rewards, ends])
        if numbers is None:
            return Trial(taken, np.zeros(0), True, [], any(ends), 0, keys)
        return Trial(taken, numbers, False, [], any(ends), sum(rewards), keys)

    def _repeat(self, env: Any, first: Trial, most: int) -> tuple[int, Trial]:
        """Play a trial again until it differs. Gives the number of repeats, and the last."""
        repeats, last = 0, first
        with seeded(0), held_still(env):  # Once, as this takes longer than a short episode.
            while repeats < most and last.matches(first):
                seed_globals(0)
                repeats, last = repeats + 1, self._episode(env, 0, self.options(0), first.actions)
        return repeats, last


class WatchedOptions(dict[str, Any]):
    """Options that report each name that is looked up."""

    def __init__(self, values: dict[str, Any], note: Callable[[str], None]) -> None:
        super().__init__(values)
        self._note = note

    def __getitem__(self, name: str) -> Any:
        self._note(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._note(name)
        return super().get(name, default)
