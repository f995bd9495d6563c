"""PPO-Lagrangian: stock PPO on the reward less a price on each step's costs."""

from collections import deque
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from torch_cvar import conditional_value_at_risk

_UPDATE_EVERY, _RECENT = 128, 200  # Steps of each copy, as in a rollout, and episodes.
_RATE = 0.2  # Of a price's logarithm, for each unit of relative excess.


class PricedCosts(VecEnvWrapper):
    """Each price rises while the CVaR of the recent episodes' cost is over its limit.

    The usual method holds the mean cost to the limit, and so would break a limit on the tail.
    """

    def __init__(self, envs: VecEnv, limits: dict[str, tuple[float, float]], steps: int) -> None:
        super().__init__(envs)
        self._limits, self._steps_left, self._steps = limits, steps, steps
        self._sums, self._calls = np.zeros((envs.num_envs, 1 + len(limits))), 0
        self._recent: deque[np.ndarray] = deque(maxlen=_RECENT)
        self._prices = np.zeros(len(limits))

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        costs = np.array([[info.get(name, 0) for name in self._limits] for info in infos], float)
        self._sums += np.c_[rewards, costs]
        self._recent.extend(self._sums[ended])
        self._sums[ended], self._calls = 0, self._calls + 1
        self._steps_left -= self.num_envs
        if self._recent and self._calls % _UPDATE_EVERY == 0:
            self._move_prices()
        return observations, rewards - costs @ self._prices, ended, infos

    def _move_prices(self) -> None:
        returns, *costs = np.transpose(self._recent)
        limits, alphas = np.transpose([*self._limits.values()])
        if not self._prices.any():  # A first guess, in the right units.
            self._prices = returns.std() / np.maximum(limits, np.mean(costs, 1))
        pairs = zip(costs, alphas, strict=True)
        cvars = [-conditional_value_at_risk(-each, alpha).item() for each, alpha in pairs]
        excess = np.clip(cvars / limits - 1, -0.5, 0.5)
        self._prices *= np.exp(_RATE * self._steps_left / self._steps * excess)
