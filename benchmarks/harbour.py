"""A task with a disaster in one episode of 5,000, and its exact answers."""

import itertools
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.distributions import Bernoulli, Categorical

from torch_cvar import Agent, conditional_value_at_risk

DAYS, MOST_TUGS, NEEDED, PRICES, DAMAGE = 6, 5, 3, (1, 2), 100
ALPHA, STORM = 0.001, 0.0002
CONDITIONS = {"storm": Bernoulli(STORM), "day": Categorical(torch.ones(DAYS))}


def reward(price: int, tugs: int, stormy: bool) -> float:
    return -price * tugs - stormy * DAMAGE * max(NEEDED - tugs, 0) ** 2


class Harbour(gym.Env[np.ndarray, int]):
    """Each day, hire tugs at that day's price. A storm comes unannounced, and needs three."""

    observation_space = spaces.Box(0, max(PRICES), (2,))  # The price; whether a storm has been.
    action_space = spaces.Discrete(MOST_TUGS + 1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.storm_day = options["day"] if options["storm"] else DAYS
        self.prices = options.get("prices") or self.np_random.choice(PRICES, DAYS).tolist()
        self.day = 0
        return self.observe(), {}

    def step(self, action: int) -> Any:
        paid = reward(self.prices[self.day], int(action), self.day == self.storm_day)
        self.day += 1
        return self.observe(), float(paid), self.day == DAYS, False, {}

    def observe(self) -> np.ndarray:
        return np.array([self.prices[self.day % DAYS], self.day > self.storm_day], np.float32)


def exact_cvar(policy: nn.Module, alpha: float = ALPHA) -> float:
    """Of greedy play, over every run of prices and every day of the storm."""
    env, returns, chances = Harbour(), [], []
    agent = Agent(policy, env, greedy=True)
    for prices, day in itertools.product(itertools.product(PRICES, repeat=DAYS), range(DAYS + 1)):
        action = agent.start(
            *env.reset(options={"storm": day < DAYS, "day": day, "prices": prices})
        )
        total, over = 0.0, False
        while not over:
            seen, paid, over, _, info = env.step(action)
            total, action = total + paid, over or agent.step(seen, paid, info)
        returns.append(total)
        chances.append(STORM / DAYS if day < DAYS else 1 - STORM)
    weights = np.array(chances) / np.mean(chances)
    return conditional_value_at_risk(returns, alpha, log_weights=np.log(weights)).item()


def optimum() -> float:
    """The best CVaR of any policy, by backward induction over the budget."""

    @cache
    def shortfall(day: int, budget: float, passed: bool) -> float:
        if day == DAYS:
            return -max(budget, 0)
        hazard = 0 if passed else STORM / DAYS / (1 - STORM * day / DAYS)

        def hiring(price: int, tugs: int) -> float:
            calm = shortfall(day + 1, budget - reward(price, tugs, False), passed)
            if passed:
                return calm
            hit = shortfall(day + 1, budget - reward(price, tugs, True), True)
            return (1 - hazard) * calm + hazard * hit

        best = (max(hiring(price, tugs) for tugs in range(MOST_TUGS + 1)) for price in PRICES)
        return sum(best) / len(PRICES)

    caps = range(-DAYS * MOST_TUGS * max(PRICES), 1)
    return max(cap + shortfall(0, cap, False) / ALPHA for cap in caps)


def risk_neutral_cvar() -> float:
    """A tug costs more than the damage that it is expected to save, so that policy hires none."""
    assert min(PRICES) > STORM / DAYS * DAMAGE * NEEDED**2
    return STORM / ALPHA * reward(0, 0, True)
