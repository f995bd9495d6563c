"""The tasks of the learning suite, and how a policy is judged on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

import cvar_envs  # noqa: F401 (it registers the CVaR/ ids)

JUDGING_SEED = 10**9  # No training run resets an environment with the seeds from here on.


@dataclass(frozen=True)
class Task:
    env: str
    alpha: float
    steps: int
    episodes: int  # Fresh ones, to judge the final policy.
    kwargs: dict[str, Any] = field(default_factory=dict)

    def make(self) -> gym.Env[Any, Any]:
        return gym.make(self.env, **self.kwargs)

    @property
    def ours(self) -> bool:
        return self.env.startswith("CVaR/")


TASKS = {
    "lake": Task("FrozenLake8x8-v1", 0.2, 600_000, 10_000),
    "cliff": Task("CliffWalkingSlippery-v1", 0.1, 600_000, 5000, {"max_episode_steps": 200}),
    "taxi": Task("Taxi-v4", 0.1, 600_000, 5000, {"is_rainy": True}),
    "cartpole": Task("CartPole-v1", 0.1, 100_000, 400),
    "pendulum": Task("Pendulum-v1", 0.1, 400_000, 1000),
    "lander": Task("LunarLander-v3", 0.1, 1_000_000, 400, {"enable_wind": True}),
    "hopper": Task("Hopper-v5", 0.1, 500_000, 200),
    "inventory": Task("gym_invmgmt:GymInvMgmt/Serial-v0", 0.1, 600_000, 1000),
    "hedging": Task("CVaR/Hedging-v0", 0.1, 5_000_000, 200_000),
    "betting": Task("CVaR/Betting-v0", 0.2, 1_000_000, 1_000_000),
    "maze": Task("CVaR/GuardedMaze-v0", 0.05, 3_000_000, 100_000),
}


def fresh_returns(task: Task, act: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The returns of a policy from another library, which maps observations to actions."""
    if task.ours:
        envs = gym.make_vec(task.env, task.episodes)
        observations, _ = envs.reset(seed=JUDGING_SEED)
        returns, going = np.zeros(task.episodes), np.ones(task.episodes, dtype=bool)
        while going.any():
            observations, rewards, terminated, truncated, _ = envs.step(act(observations))
            returns += going * rewards
            going &= ~(terminated | truncated)
        return returns
    copies, returns = [task.make() for _ in range(100)], np.zeros(task.episodes)
    for first in range(0, task.episodes, len(copies)):
        indices = range(min(len(copies), task.episodes - first))
        live = {i: copies[i].reset(seed=JUDGING_SEED + first + i)[0] for i in indices}
        while live:
            for i, action in zip(list(live), act(np.array(list(live.values()))), strict=True):
                live[i], reward, terminated, truncated, _ = copies[i].step(action)
                returns[first + i] += float(reward)
                if terminated or truncated:
                    del live[i]
    return returns
