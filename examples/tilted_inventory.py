"""Importance sampling in your own environment: a shop that must stock for rare surges in demand."""

import argparse
import math
import tempfile
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from torch_cvar import train

DAYS, PRICE, COST, PENALTY = 3, 2.0, 0.5, 6.0


class Shop(gym.Env[np.ndarray, int]):
    """Each day, stock 0 to 7 crates. Demand is exp(z) / 2 for a standard normal z."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(8)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.tilt = (options or {}).get("tilt", 0.0)  # 1. Take the tilt. Zero is the true dynamics.
        self.day = 0
        return np.ones(1, dtype=np.float32), {}

    def step(self, action: int) -> Any:
        z = self.np_random.normal(self.tilt)  # 2. Draw from the proposal.
        demand, self.day = math.exp(z) / 2, self.day + 1
        reward = PRICE * min(action, demand) - COST * action - PENALTY * max(demand - action, 0)
        info = {"log_ratio": self.log_ratio(z, self.tilt), "draw": z}  # 3. Report log(f / g).
        return np.ones(1, dtype=np.float32), reward, self.day == DAYS, False, info

    @staticmethod
    def log_ratio(draws: Any, tilt: Any) -> Any:
        """4. With this and info["draw"], the tilt can be fitted. It gets tensors then."""
        return tilt**2 / 2 - tilt * draws


def main(iterations: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        run = train(
            Shop,
            importance_sampling=True,
            alpha=0.01,
            policy="linear",
            lr=0.1,
            iterations=iterations,
            eval_episodes=5000,
            final_episodes=20_000,
            run_dir=folder,
        )
    print(f"The last fitted tilt is {run.history['update/tilt'][-1, 1]:.2f}")
    return run.history["evaluation/cvar"][:, 1].tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=60)
    main(parser.parse_args().iterations)
