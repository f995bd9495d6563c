"""Small environments whose right answers are known. Their ids are `toy_envs:NAME-v0`."""

import copy
import random
from typing import ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces


class Countdown(gym.Env):
    """Lasts 1 to 20 steps, uniformly, and pays 1 a step."""

    observation_space = spaces.Box(0, 20, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(1, 21)
        return np.float32([self.left]), {}

    def step(self, action):
        assert self.left > 0
        self.left -= 1
        return np.float32([self.left]), 1.0, bool(self.left == 0), False, {}


class Gamble(gym.Env):
    """One step. Action 0 pays about 1; action 1 pays about 3, but -10 one time in ten."""

    metadata: ClassVar = {"render_modes": []}
    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, fail_after=None, error="KeyError"):
        self.fail_after, self.error, self.steps = fail_after, error, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([1]), {}

    def step(self, action):
        self.steps += 1
        reward = (-10 if self.np_random.random() < 0.1 else 3) if action else 1
        if self.fail_after and self.steps > self.fail_after:
            if self.error == "KeyError":
                raise KeyError("the simulator broke")
            reward = np.nan
        return np.float32([0]), reward + 0.1 * self.np_random.normal(), True, False, {}


class AnySpaces(gym.Env):
    """Three steps in the given spaces. It refuses an action outside its space."""

    def __init__(self, observations, actions):
        self.observation_space, self.action_space = copy.deepcopy(observations), actions

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.steps = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.steps += 1
        return self.observation_space.sample(), float(np.sum(action)), self.steps == 3, False, {}


class Masked(gym.Env):
    """Allows one of four actions at each step, says which in the given way, and pays its number."""

    action_space = spaces.Discrete(4)

    def __init__(self, way):
        self.way, self.observation_space = way, spaces.Discrete(1)
        if way == "observation":
            self.observation_space = spaces.Dict(action_mask=spaces.MultiBinary(4))
        if way == "method":
            self.action_masks = lambda: self.mask

    def observe(self):
        self.mask = np.eye(4, dtype=np.int8)[self.np_random.integers(4)]
        offer = {"action_mask": self.mask}
        return offer if self.way == "observation" else 0, offer if self.way == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe()

    def step(self, action):
        assert self.mask[action]
        observation, info = self.observe()
        return observation, float(action), bool(self.np_random.random() < 0.3), False, info


class Endless(Countdown):
    def step(self, action):
        return np.float32([0]), 1.0, False, False, {}


class Drift(gym.Env):
    """Pays three normal draws. Under a tilt, their mean moves to -tilt."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tilt, self.steps = (options or {}).get("tilt", 0.0), 0
        return np.float32([1]), {}

    def step(self, action):
        draw = self.np_random.normal(-self.tilt)
        self.steps += 1
        info = {"draw": draw, "log_ratio": self.log_ratio(draw, self.tilt)}
        return np.float32([1]), draw, self.steps == 3, False, info

    @staticmethod
    def log_ratio(draws, tilt):
        return tilt * draws + tilt**2 / 2


class Scripted(gym.Env):
    """Lasts `length` steps, with a reward that a subclass gives."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)
    length = 3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        reward = self.reward(action)
        return self.observe(), reward, self.steps >= self.length, False, {"count": self.steps}

    def observe(self):
        return np.float32([0])

    def reward(self, action):
        return 1.0


class Careless(Scripted):
    """Draws from every global generator."""

    length = 7

    def reward(self, action):
        return action + np.random.normal() + random.random() + torch.rand(()).item()


class Market(Scripted):
    def __init__(self, split="train"):
        self.split = split

    def reward(self, action):
        return {"train": 1.0, "test": -1.0}[self.split]


class Prices(Scripted):
    """Pays for telling a price of 80 from one of 120, though it declares prices of 0 to 1."""

    def observe(self):
        self.high = self.np_random.integers(2)
        return np.float32([80 + 40 * self.high])

    def reward(self, action):
        return float(action == self.high)


class History(Scripted):
    """Plays 100 days in order, one for each reset. The last 20 lose 50."""

    length, day = 1, -1

    def reset(self, *, seed=None, options=None):
        self.day += 1
        return super().reset(seed=seed)

    def reward(self, action):
        return -50.0 * (self.day % 100 >= 80)


class Seeds(gym.Wrapper):
    """Notes each episode's seed, so that a plain loop can play the same ones."""

    def __init__(self, env):
        super().__init__(env)
        self.seeds = []

    def reset(self, *, seed=None, options=None):
        self.seeds.append(seed)
        return self.env.reset(seed=seed, options=options)


def in_workers():
    return gym.vector.AsyncVectorEnv([Countdown] * 2)


for toy in Countdown, Gamble, Endless, Drift:
    gym.register(f"{toy.__name__}-v0", toy)
