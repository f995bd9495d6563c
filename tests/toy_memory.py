"""An environment that hides its state, and the summary of an episode by a plain loop."""

import gymnasium as gym
import numpy as np


class Cue(gym.Env):
    """It shows a coin at each step, and pays for naming the one of two steps ago.

    Episodes vary in length. A wrong answer is a cost, and a third action is masked.
    """

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Discrete(3)
    max_episode_steps = 10

    def __init__(self, lag=2, level=0.0):
        self.lag, self.level = lag, level

    def reset(self, *, seed=None, options=None):
        super().reset(
            seed=seed if not options or "scenario" not in options else options["scenario"]
        )
        self.coins, self.length = [], self.np_random.integers(8, 11)
        return self.shown({})

    def shown(self, info):
        self.coins.append(self.np_random.integers(2))
        return np.float32(self.coins[-1:]), info | {"action_mask": np.int8([1, 1, 0])}

    def step(self, action):
        assert action != 2
        wrong = len(self.coins) > self.lag and action != self.coins[-1 - self.lag]
        ended = len(self.coins) == self.length
        observation, info = self.shown({"wrong": int(wrong)})
        return observation, self.level - wrong, ended, False, info


class Recaller:
    """The best rule for `Cue`."""

    def reset(self):
        self.seen = []

    def __call__(self, observation):
        self.seen.append(int(observation[0]))
        return self.seen[-3:][0]


def plain_inputs(observations, actions, rewards, measured):
    """At the last of the observations, from the whole episode. The actions are already encoded."""
    records = [np.r_[o, a, r] for o, a, r in zip(observations, actions, rewards, strict=False)]
    parts, later, seen = [observations[-1]], observations[-1], len(measured)
    for lag in 1, 2, 3:
        record = records[max(len(records) - lag, 0)]
        parts += [record[:seen] - measured * later, record[seen:]]
        later = record[:seen]
    for rate in 1 / 2, 1 / 8, 1 / 32:
        average = np.mean(records[: round(1 / rate)], 0)
        for record in records[round(1 / rate) :]:
            average = average + rate * (record - average)
        parts.append(average)
    return np.concatenate(parts)
