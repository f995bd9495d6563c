"""Recorded data as scenarios in time order, and the wrapper that hands one to each episode."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from torch_cvar._errors import OptionError
from torch_cvar.environments._observations import check_finite
from torch_cvar.environments._scenario_lists import (
    declared_scenarios,
    plain_scenario,
    scenario_text,
    scenario_values,
)

SCENARIO = "scenario"  # Its name among the options of `reset`.
_TIMETABLE = "timetable"
_OWN_STREAM = 0x5CE7  # Keeps the draws apart from those of an environment with the same seed.
_LEAST_CORRELATION, _MOST_STEPS_A_SCENARIO = 0.25, 4


@dataclass(frozen=True)
class Scenarios:
    """
    Attributes:
        values: As `reset` gets them.
        parts: Their positions, by name. Episodes draw from the first part at random, and an
            evaluation plays the last. Scenarios that no run has divided have one part, named None.
        overlap: How many later scenarios share data with each, if the user has said.
    """

    values: Sequence[Any] = field(repr=False)
    parts: dict[Any, range]
    overlap: int | None = None

    @classmethod
    def of(cls, given: Any) -> "Scenarios | None":
        """From what a user gives, undivided."""
        if (declared := declared_scenarios(given)) is None:
            return None
        if "sizes" in declared:
            raise OptionError("only training takes three parts of scenarios: give one of them")
        return cls(values := scenario_values(declared), {None: range(len(values))})

    @property
    def drawn(self) -> range:
        return next(iter(self.parts.values()))

    @property
    def drawn_values(self) -> Sequence[Any]:
        return self.values_of(next(iter(self.parts)))

    @property
    def judged(self) -> range:
        return next(reversed(self.parts.values()))

    def values_of(self, part: str | None) -> Sequence[Any]:
        return self.values[self.parts[part].start : self.parts[part].stop]

    def position_of(self, scenario: Any) -> int | None:
        """It may also be given as text."""
        texts = scenario_text(scenario).strip(), str(scenario)
        found = (at for at, each in enumerate(self.values) if scenario_text(each) in texts)
        return next(found, None)


def whole_passes(positions: range, wanted: int | None) -> int:
    """Each scenario must count equally, so more episodes than scenarios come in whole passes."""
    count = len(positions)
    return count if wanted is None else wanted - wanted % count * (wanted > count)


def _position(positions: range, episodes: int, number: int) -> int:
    return positions[number * len(positions) // episodes]


class Schedule(NamedTuple):
    """The scenarios of some episodes, which are spread evenly over `positions`, in time order."""

    scenarios: Scenarios
    positions: range
    episodes: int

    @property
    def repeats(self) -> int:
        return max(self.episodes // len(self.positions), 1)

    @property
    def part(self) -> str | None:
        named = (k for k, v in self.scenarios.parts.items() if self.positions.start in v)
        return next(named, None)

    def value(self, number: int) -> Any:
        """Of the episode with this number."""
        return self.scenarios.values[_position(self.positions, self.episodes, number)]

    def values(self) -> list[Any]:
        return [*map(self.value, range(self.episodes))]

    def episodes_of(self, scenario: Any) -> slice:
        position = self.scenarios.position_of(scenario)
        if position is not None and position in self.positions:
            first = -(-(position - self.positions.start) * self.episodes // len(self.positions))
            if first < self.episodes and self.value(first) == self.scenarios.values[position]:
                return slice(first, first + self.repeats)
        raise OptionError(
            f"{scenario_text(scenario)!r} is neither an episode's id, nor one of these scenarios"
        )

    def as_dict(self) -> dict[str, Any]:
        first, last = (plain_scenario(self.value(at)) for at in (0, self.episodes - 1))
        count = self.episodes // self.repeats
        sizes = {"played": count, "of": len(self.positions), "repeats": self.repeats}
        return {"part": self.part} | sizes | {"first": first, "last": last}


def timetable_options(positions: range | None, episodes: int, first_seed: int) -> dict[str, Any]:
    """For `InScenarios`: they give the episodes, whose seeds count up, a `Schedule`'s scenarios."""
    return {} if positions is None else {_TIMETABLE: (positions, episodes, first_seed)}


class InScenarios(gym.Wrapper[Any, Any, Any, Any]):
    """Passes on a scenario as an option of `reset`: a timetable's, or one drawn from the seed."""

    def __init__(self, env: gym.Env[Any, Any], scenarios: Scenarios) -> None:
        super().__init__(env)
        self._scenarios, self._random = scenarios, np.random.default_rng()
        self._scenario: Any = None

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        options, drawn = dict(options or {}), self._scenarios.drawn
        timetable = options.pop(_TIMETABLE, None)
        # The copies of a vector environment that have no episode to play get one at random.
        if timetable and seed is not None and (number := seed - timetable[2]) < timetable[1]:
            position = _position(timetable[0], timetable[1], number)
        else:
            if seed is not None:
                self._random = np.random.default_rng([seed, _OWN_STREAM])
            position = drawn[self._random.integers(len(drawn))]
        self._scenario = options[SCENARIO] = self._scenarios.values[position]
        return self._noting(self.env.reset, seed=seed, options=options)

    def step(self, action: Any) -> Any:
        return self._noting(self.env.step, action)

    def _noting(self, call: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            observation, *rest = call(*arguments, **keywords)
            is_array = isinstance(observation, np.ndarray) and observation.dtype.kind == "f"
            if is_array and not any(rest[1:3]):  # A last observation is never read.
                check_finite(observation)
            return observation, *rest
        except Exception as error:
            error.add_note(f"That was in the scenario {scenario_text(self._scenario)}")
            raise


def estimated_overlap(returns: np.ndarray, next_returns: np.ndarray, longest: int) -> int | None:
    """How many later scenarios share data with each, from the returns of pairs of neighbours.

    Sums over windows of w independent days have a correlation of 1 - 1 / w with the next. Chance
    of the environment's own lowers that, and slow trends raise it. So correlated scenarios are
    taken to overlap for the `longest` episode's steps, unless that is far more than w. It is None
    if the returns do not vary.
    """
    if len(returns) < 2 or not (spread := np.var([returns, next_returns])):
        return None
    unshared = max(np.mean(np.square(next_returns - returns)) / (2 * spread), 1e-9)
    if 1 - unshared < max(_LEAST_CORRELATION, 2 / np.sqrt(len(returns))):
        return 0
    return round(min(max(longest - 1, 0), _MOST_STEPS_A_SCENARIO / unshared))
