"""Tasks with no known optimum, written as users write theirs: one plain Gymnasium class each."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class _Task(gym.Env[Any, Any]):
    horizon: int

    def start(self) -> list[float]:
        """The first observation."""
        raise NotImplementedError

    def move(self, action: Any) -> tuple[list[float], float, bool]:
        """The next observation, the reward, and whether the episode has ended."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return np.array(self.start(), np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, ended = self.move(action)
        return np.array(observation, np.float32), float(reward), ended, False, {}


class Perishables(_Task):
    """Order goods that take two days to arrive. Each episode has a hidden level of demand.

    The return so far says more about that level than the observation does.
    """

    horizon, observation_space, action_space = 30, spaces.Box(0, np.inf, (4,)), spaces.Box(0, 30)

    def start(self) -> list[float]:
        self._level = 10 * self.np_random.lognormal(0, 0.4)
        self._stock, self._ordered = 10.0, [10.0, 10.0]
        return [self._stock, *self._ordered, 10]

    def move(self, action: Any) -> tuple[list[float], float, bool]:
        order, demand = float(action[0]), self.np_random.gamma(3, self._level / 3)
        on_hand, self._ordered = self._stock + self._ordered[0], [self._ordered[1], order]
        sold = min(on_hand, demand)
        self._stock = 0.85 * (on_hand - sold)
        return [self._stock, *self._ordered, demand], 5 * sold - 2 * order - self._stock / 5, False


class Bursts(_Task):
    """Add or remove one server a step, for a queue whose arrivals have rare, unannounced bursts."""

    horizon, observation_space, action_space = 120, spaces.Box(0, np.inf, (3,)), spaces.Discrete(3)

    def start(self) -> list[float]:
        self._waiting, self._servers, self._burst = 0, 3, False
        return [self._waiting, self._servers, 2]

    def move(self, action: Any) -> tuple[list[float], float, bool]:
        self._burst ^= self.np_random.random() < (0.15 if self._burst else 0.004)
        self._servers = min(max(self._servers + int(action) - 1, 1), 12)
        arrivals = self.np_random.poisson(11 if self._burst else 2)
        self._waiting = max(self._waiting + arrivals - self._servers, 0)
        cost = 0.3 * self._servers + 0.02 * min(self._waiting, 60) ** 2
        return [self._waiting, self._servers, arrivals], -cost, False


class Detour(_Task):
    """Steer a point to the origin. A disc lies in the way, where one step in 100 costs 40."""

    horizon, observation_space = 60, spaces.Box(-np.inf, np.inf, (4,))
    action_space = spaces.Box(-1, 1, (2,))

    def start(self) -> list[float]:
        self._place, self._velocity = self.np_random.uniform(0.8, 1, 2), np.zeros(2)
        return [*self._place, *self._velocity]

    def move(self, action: Any) -> tuple[list[float], float, bool]:
        self._velocity += 0.3 * (0.06 * action - self._velocity)
        self._place += self._velocity
        x, y = self._place.tolist()
        hit = math.hypot(x - 0.45, y - 0.45) < 0.3 and self.np_random.random() < 0.01
        distance = math.hypot(x, y)
        return [x, y, *self._velocity], -min(distance, 2) - 0.1 - 40 * hit, distance < 0.1


def registered(kind: type[_Task]) -> str:
    gym.register(name := f"Unsolved/{kind.__name__}-v0", kind, max_episode_steps=kind.horizon)
    return name
