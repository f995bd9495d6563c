"""CVaRPPO beside Stable-Baselines3's stock PPO, on the betting game at alpha = 0.2."""

import statistics
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from torch_cvar import Evaluation
from torch_cvar.evaluation import with_interval
from torch_cvar.integrations.sb3 import CVaRPPO

BETTING, ALPHA, GAMES = "cvar_envs:CVaR/Betting-v0", 0.2, 200_000


def judge(model: Any, *, greedy: bool) -> Evaluation:
    env = gym.make_vec(BETTING, GAMES)
    observations, _ = env.reset(seed=10**9)
    returns, alive = np.zeros(GAMES), np.ones(GAMES, dtype=bool)
    while alive.any():
        observations, rewards, ended, *_ = env.step(
            model.predict(observations, deterministic=greedy)[0]
        )
        returns += alive * rewards
        alive &= ~ended
    return Evaluation.of(returns, ALPHA)


def main(
    methods: tuple[str, ...] = ("CVaRPPO", "PPO"),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    steps: int = 1_000_000,
    envs: int = 16,
) -> None:
    torch.set_num_threads(1)
    for method in methods:
        results = []
        for seed in seeds:
            env = make_vec_env(lambda: gym.make(BETTING), envs)
            model = (
                CVaRPPO("MlpPolicy", env, alpha=ALPHA, seed=1000 * seed)
                if method == "CVaRPPO"
                else PPO("MlpPolicy", env, seed=1000 * seed)
            )
            rollout = model.n_steps * envs  # learn() would round the steps up to a whole one.
            model.learn(steps // rollout * rollout)
            results.append(
                {"greedy": judge(model, greedy=True), "sampled": judge(model, greedy=False)}
            )
        for play in "greedy", "sampled":
            rows = [result[play] for result in results]
            mean, cvar = (
                statistics.median(getattr(r, key) for r in rows) for key in ("mean", "cvar")
            )
            each = ", ".join(with_interval(row.cvar, row.cvar_interval) for row in rows)
            print(f"{method}, {play}: median mean {mean:.4g}, CVaR {cvar:.4g}: {each}", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
