"""Stable-Baselines3 on the suite: its stock PPO, RecurrentPPO, and `CVaRPPO` with no options."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from tasks import Task
from torch_cvar import conditional_value_at_risk
from torch_cvar.integrations.sb3 import CVaRPPO

_COPIES = 16
_RECENT = 100  # The fewest episodes behind a point of a learning curve.


class Trained(NamedTuple):
    act: Callable[[np.ndarray], np.ndarray]  # Greedy play.
    curve: list[tuple[float, float, float]]  # Steps, seconds, and recent episodes' CVaR.
    steps: int
    seconds: float


class _Curve(BaseCallback):
    def __init__(self, alpha: float) -> None:
        super().__init__()
        self._alpha, self._started, self._known = alpha, time.perf_counter(), 0
        self._returns: list[float] = []
        self.points: list[tuple[float, float, float]] = []

    def _on_step(self) -> bool:
        self._returns += [i["episode"]["r"] for i in self.locals["infos"] if "episode" in i]
        return True

    def _on_rollout_end(self) -> None:
        if recent := self._returns[-max(_RECENT, len(self._returns) - self._known) :]:
            cvar = conditional_value_at_risk(recent, self._alpha).item()
            self.points.append((self.num_timesteps, time.perf_counter() - self._started, cvar))
        self._known = len(self._returns)


def _learn(model: PPO, task: Task, act: Callable[[np.ndarray], np.ndarray]) -> Trained:
    curve, rollout = _Curve(task.alpha), model.n_steps * model.n_envs
    started = time.perf_counter()
    model.learn(task.steps // rollout * rollout, curve)  # learn() would round the steps up.
    return Trained(act, curve.points, model.num_timesteps, time.perf_counter() - started)


def stock_ppo(
    task: Task, seed: int, wrap: Callable[[VecEnv], VecEnv] = lambda x: x, recurrent: bool = False
) -> Trained:
    """With the settings that a practised user would choose, which beat the library's defaults."""
    space: Any = task.make().action_space
    continuous = isinstance(space, gym.spaces.Box)

    def make() -> gym.Env[Any, Any]:
        if not continuous:
            return task.make()
        ones = np.ones(space.shape, space.dtype)
        return gym.wrappers.RescaleAction(task.make(), -ones, ones)

    envs = wrap(make_vec_env(make, _COPIES))
    scaled = VecNormalize(envs, norm_obs=isinstance(envs.observation_space, gym.spaces.Box))
    lstm = {"lstm_hidden_size": 64} if recurrent else {}
    model = (RecurrentPPO if recurrent else PPO)(
        "MlpLstmPolicy" if recurrent else "MlpPolicy",
        scaled,
        learning_rate=LinearSchedule(1e-3, 0, 1),
        n_steps=128,
        batch_size=256,
        n_epochs=6,
        ent_coef=0.0 if continuous else 0.01,
        seed=1000 * seed,
        policy_kwargs=lstm,
    )
    state: list[Any] = [None]

    def act(observations: Any) -> np.ndarray:
        actions, state[0] = model.predict(
            scaled.normalize_obs(observations), state[0], deterministic=True
        )
        return space.low + (actions + 1) / 2 * (space.high - space.low) if continuous else actions

    if recurrent:  # It then plays one episode at a time.
        vars(act)["reset"] = lambda: state.__setitem__(0, None)
    return _learn(model, task, act)


def cvar_ppo(task: Task, seed: int) -> Trained:
    model = CVaRPPO("MlpPolicy", make_vec_env(task.make, _COPIES), task.alpha, seed=1000 * seed)
    return _learn(model, task, lambda inputs: model.predict(inputs, deterministic=True)[0])
