"""The benchmark's own environments. Each has a single and a native vector form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from scipy.special import ndtri

from cvar_envs._batch import Games, GamesVectorEnv, SingleGameEnv
from cvar_envs._streams import uniform
from problems import END, Problem


class TimedGames(Games):
    """Games whose state is one row each, and that last at most `horizon` steps."""

    horizon: int

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._states = self.first_states(np.zeros(count))
        self._steps = np.zeros(count, np.int64)

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        """From a uniform draw for each game."""
        raise NotImplementedError

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        """The next states, rewards and endings. `draws` are two rows of uniform numbers."""
        raise NotImplementedError

    def shown(self, states: np.ndarray) -> np.ndarray:
        return states.astype(np.float32).reshape(self.count, -1)

    def checked(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        if type(space := self.action_space) is spaces.Discrete:
            return super().checked(actions, shape)
        return np.asarray(actions, float).clip(space.low, space.high).reshape(self.count)

    def start(self, games: np.ndarray, options: Any) -> None:
        self._states[games] = self.first_states(uniform(self.streams, games, 1)[:, 0])
        self._steps[games] = 0

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        self._steps[games] += 1
        last, draws = self._steps[games] >= self.horizon, uniform(self.streams, games, 2).T
        self._states[games], rewards, ended = self.move(self._states[games], actions, draws, last)
        return rewards, np.zeros(len(last), bool) | ended, last

    def observe(self) -> tuple[Any, dict[str, Any]]:
        return self.shown(self._states), {}


class Table(NamedTuple):
    """A `Problem` as something to play.

    Attributes:
        features: What each state shows. Without them, the observation is the state's number.
        continuous: The action is a number from 0 to 1, and the rewards are interpolated between
            the problem's actions. Those must then differ in nothing but their rewards and costs.
        scale, level: The return is `scale * R + level`.
        costs: For keys of the info, a value for each of the problem's outcomes.
    """

    problem: Problem
    features: np.ndarray | None = None
    continuous: bool = False
    scale: float = 1.0
    level: float = 0.0
    costs: tuple[tuple[str, np.ndarray], ...] = ()


class TableGames(TimedGames):
    def __init__(self, count: int, table: Table) -> None:
        self._table, problem = table, table.problem
        self.horizon, self._start_edges = problem.horizon, problem.starts.cumsum()
        self._edges = (
            problem.chances.cumsum()
        )  # Row r's outcomes divide the stretch from r to r + 1.
        self._can_end = (problem.nexts == END).any()
        super().__init__(count)
        self._amounts = np.array([problem.rewards, *(values for _, values in table.costs)])
        self._costs = np.zeros((len(table.costs), count))
        self.action_space = (
            spaces.Box(0, 1) if table.continuous else spaces.Discrete(problem.actions)
        )
        self.observation_space = spaces.Discrete(len(problem.starts))
        if table.features is not None:
            self.observation_space = spaces.Box(-np.inf, np.inf, table.features.shape[1:])

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        return self._start_edges[:-1].searchsorted(draws, "right")

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        table, problem = self._table, self._table.problem
        if table.continuous:
            place = actions * (problem.actions - 1)
            actions = np.minimum(place.astype(np.int64), problem.actions - 2)
        rows = states * problem.actions + actions
        first, beyond = problem.offsets[rows], problem.offsets[rows + 1]
        at = np.minimum(np.maximum(self._edges.searchsorted(rows + draws[0]), first), beyond - 1)
        nexts, amounts = problem.nexts[at], self._amounts[:, at]
        if table.continuous:
            amounts += (place - actions) * (self._amounts[:, at + beyond - first] - amounts)
        rewards, self._latest = amounts[0], amounts[1:]
        ended = nexts == END
        rewards += (last & ~ended) * problem.final[nexts]
        # Paid by the step, the level would reward long episodes if their length could vary.
        level = table.level * ((ended | last) if self._can_end else 1 / self.horizon)
        return np.where(ended, states, nexts), table.scale * rewards + level, ended

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        outcome = super().play(games, actions)
        if self._table.costs:
            self._costs = np.zeros_like(self._costs)
            self._costs[:, games] = self._latest
        return outcome

    def observe(self) -> tuple[Any, dict[str, Any]]:
        names = (name for name, _ in self._table.costs)
        return self.shown(self._states), dict(zip(names, self._costs, strict=True))

    def shown(self, states: np.ndarray) -> np.ndarray:
        features = self._table.features
        return states.copy() if features is None else features[states].astype(np.float32)


class ReserveGames(TimedGames):
    """Spare capacity costs 0.25 a step. Without it, a strained system may have an outage of 100."""

    horizon, observation_space, action_space = 200, spaces.Box(0, 1), spaces.Discrete(2)

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        return draws.copy()

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        outages = draws[0] < 0.003 * states**2
        return draws[1], np.where(actions, 0.75, 1.0 - 100 * outages), False


class TradingGames(TimedGames):
    """A mean-reverting price, after Moghimi and Ku (arXiv 2501.02087), without their discount."""

    horizon, action_space = 10, spaces.Discrete(21)
    observation_space = spaces.Box(-np.inf, np.inf, (2,))  # The price and the holding.
    PERSISTENCE = np.exp(-0.2)
    NOISE = np.sqrt((1 - PERSISTENCE**2) / 4)

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        return np.full((len(draws), 2), [1.0, 0.0])

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        prices, bought = states[:, 0], 0.2 * actions - 2
        holdings = states[:, 1] + bought
        later = 1 + self.PERSISTENCE * (prices - 1) + self.NOISE * ndtri(draws[0] + 1e-300)
        settled = last * holdings * (later - holdings / 2)
        return np.stack([later, holdings], 1), settled - bought * (prices + 0.005 * bought), False


class FishingGames(TimedGames):
    """gym-fishing's `FishingCtsEnv` with `sigma=0.3`. Actions and observations are offset by 1."""

    horizon, observation_space, action_space = 101, spaces.Box(-1, np.inf), spaces.Box(-1, 1)
    GROWTH = NOISE = 0.3

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        return np.full(len(draws), 0.75)

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        catch = np.minimum(states, actions + 1)
        left = states - catch
        rate = self.GROWTH * (1 - left) + self.NOISE * ndtri(draws[0] + 1e-300)
        stock = np.maximum(left * (1 + rate), 0)
        return stock, catch, stock <= 0

    def shown(self, states: np.ndarray) -> np.ndarray:
        return super().shown(states - 1)


def register(name: str, make: Callable[..., TimedGames]) -> str:
    """`make` gets the number of games, and the id's keywords."""

    def single(**keywords: Any) -> gym.Env[Any, Any]:
        env = SingleGameEnv(games := make(1, **keywords), None)
        env.max_episode_steps = games.horizon
        return env

    def vector(num_envs: int, **keywords: Any) -> GamesVectorEnv:
        return GamesVectorEnv(make(num_envs, **keywords), None, AutoresetMode.NEXT_STEP)

    gym.register(env_id := f"Suite/{name}-v0", single, vector_entry_point=vector)
    return env_id
