"""Markets that replay a recorded series, and a plain loop over their scenarios."""

import gymnasium as gym
import numpy as np

DAYS = 10


class Market(gym.Env):
    """Hold a position for ten days. The first of the day's clues predicts its move by `signal`."""

    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, signal=0.0, clues=6, slippage=0.0, days=6000, series=0, log=None):
        random = np.random.default_rng(series)
        self.clues = random.normal(size=(days, clues)).astype(np.float32)
        self.moves = signal * self.clues[:, 0] + random.normal(size=days)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (clues,))
        self.slippage, self.log = slippage, log

    def start_of(self, options):
        return options["scenario"]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = self.start = self.start_of(options)
        self.shock = (options or {}).get("shock", 0)
        if self.log:
            self.log(self.start)
        return self.clues[self.day], {}

    def step(self, action):
        reward = float(action[0]) * self.moves[self.day] - self.shock
        reward += self.slippage * self.np_random.normal() if self.slippage else 0
        self.day += 1
        return self.clues[self.day], reward, self.day == self.start + DAYS, False, {}


class Exposed(Market):
    def step(self, action):
        *outcome, _ = super().step(action)
        return *outcome, {"exposure": abs(action[0])}


class DrawingMarket(Market):
    """It draws its own start."""

    def start_of(self, options):
        return int(self.np_random.integers(len(self.moves) - DAYS))


class DatedMarket(Market):
    def start_of(self, options):
        day = np.datetime64(str(options["scenario"])[:10]) - np.datetime64("2000-01-01")
        return int(day.astype(int))


def long(observation):
    return np.ones(1, np.float32)


def follow(observation):
    return np.sign(observation[:1])


def plain_returns(env, act, scenarios):
    returns = []
    for scenario in scenarios:
        (observation, _), total, ended = env.reset(options={"scenario": scenario}), 0, False
        while not ended:
            observation, reward, ended, *_ = env.step(act(observation))
            total += reward
        returns.append(total)
    return np.array(returns)
