"""Environments with costs in their infos, and a plain loop over them."""

import gymnasium as gym
import numpy as np

LOANS, DEFAULT = 8, 0.1


class Lender(gym.Env):
    """Each loan pays 1, and one in ten is lost. Lending always has a mean cost of 0.8."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)
    max_episode_steps = LOANS

    def __init__(self, unit=1.0, refund=0.0, rare_key=False):
        self.unit, self.refund, self.rare_key = unit, refund, rare_key

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(1, np.float32), {"losses": 1000}  # It is no step, so it does not count.

    def step(self, action):
        self.steps += 1
        lost = self.is_lost() and action == 1
        info = {"losses": self.unit * lost - self.refund, "loans": int(action)}
        if self.rare_key and not lost:
            del info["losses"]
        return np.zeros(1, np.float32), float(action), self.steps == LOANS, False, info

    def is_lost(self):
        return bool(self.np_random.random() < DEFAULT)


class Oven(gym.Env):
    """Power pays, and heats it. Only the last step reports the peak temperature."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(0, 1, (1,))
    max_episode_steps = 10

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heats = [self.np_random.uniform(0, 0.5)]
        return np.float32(self.heats), {}

    def step(self, action):
        self.heats.append(0.7 * self.heats[-1] + 0.5 * action[0] + 0.1 * self.np_random.normal())
        info = {"peak": max(self.heats)} if len(self.heats) > self.max_episode_steps else {}
        return np.float32(self.heats[-1:]), float(action[0]), bool(info), False, info


def lend(observation):
    return 1


def refuse(observation):
    return 0


def plain_episodes(env, agent, resets, name="losses"):
    """Rows of the return and the cost. Each of `resets` has the keywords of one."""
    rows = []
    for keywords in resets:
        action, total, cost, ended = agent.start(*env.reset(**keywords)), 0, 0, False
        while not ended:
            observation, reward, ended, _, info = env.step(action)
            total, cost = total + reward, cost + info.get(name, 0)
            action = agent.step(observation, reward, info)
        rows.append((total, cost))
    return np.array(rows)


def upper_cvar(values, alpha):
    return np.sort(values)[-round(alpha * len(values)) :].mean()
