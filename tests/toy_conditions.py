"""Environments whose returns, given their conditions or their tilt, have closed forms."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

STORM = "storm=Bernoulli(0.0004)"


class Echo(gym.Env):
    """Pays a function of its options, in the second of two steps."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def __init__(self, pay=lambda options, random: options["z"]):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.options, self.day = options, 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day += 1
        paid = float(self.pay(self.options, self.np_random)) if self.day == 2 else 0.0
        return np.full(1, self.day / 2, np.float32), paid, self.day == 2, False, {}


class Insurance(Echo):
    """Insure on the first of three days, for 1. On the last, a storm costs the uninsured 100.

    At alpha = 0.001, the CVaR is -1 with insurance and -40 without. The means are -1 and -0.04.
    """

    observation_space = spaces.Box(0, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed, options=options)
        return np.zeros(2, np.float32), {}

    def storm(self):
        return self.options["storm"], {}

    def step(self, action):
        self.day += 1
        if self.day == 1:
            self.insured = int(action)
        storm, info = self.storm()
        paid = -self.insured * (self.day == 1) - 100.0 * storm * (self.day == 3) * (
            1 - self.insured
        )
        return np.array([self.day / 3, self.insured], np.float32), paid, self.day == 3, False, info


class TiltedInsurance(Insurance):
    """Its storm is drawn on the last day, and its tilt is added to the storm's log-odds."""

    ODDS = np.log(0.0004 / 0.9996)

    def storm(self):
        tilt = (self.options or {}).get("tilt", 0.0)
        if self.day < 3:
            return False, {"log_ratio": 0.0}
        storm = self.np_random.logistic() < self.ODDS + tilt
        shift = np.logaddexp(0, self.ODDS + tilt) - np.logaddexp(0, self.ODDS)
        return storm, {"log_ratio": shift - tilt * storm}


class Drifting(Echo):
    """Four noisy steps, whose noise can be tilted, and that tilt fitted."""

    def step(self, action):
        self.day += 1
        tilt = (self.options or {}).get("tilt", 0.0)
        z = self.np_random.normal(tilt)
        info = {"log_ratio": self.log_ratio(z, tilt), "draw": z}
        return np.full(1, self.day / 4, np.float32), z * (1 + action), self.day == 4, False, info

    @staticmethod
    def log_ratio(draws, tilt):
        return tilt**2 / 2 - tilt * draws
