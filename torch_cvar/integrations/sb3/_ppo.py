"""PPO on the capped return, inside Stable-Baselines3."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from torch_cvar.algorithms import annealed_level
from torch_cvar.integrations.sb3._critic import RolloutCritic
from torch_cvar.integrations.sb3._features import StandardizedFeatures
from torch_cvar.integrations.sb3._tally import Tally
from torch_cvar.losses import BatchStats
from torch_cvar.risk import Warner, checked_alpha, warn_if_confidence_level

_DEFAULTS = {
    "learning_rate": LinearSchedule(2e-3, 0, 1),
    "batch_size": 512,
    "n_epochs": 4,
    "gamma": 1.0,
    "gae_lambda": 0.9,
    "ent_coef": 0.03,
    "normalize_advantage": False,
}
_ROLLOUT_STEPS = 4096  # Over all environments.
_CAP_RATE = 0.2


class CVaRPPO(PPO):
    """PPO that maximises the CVaR of raw, undiscounted, whole-episode returns.

    It maximises `E[min(R, cap)]`, and moves the cap from the median return down to the VaR. The
    policy sees only the observation, so `predict` and `evaluate_policy` need nothing extra.

    Args:
        policy: As for PPO.
        env: As for PPO.
        alpha: The mass of the worst tail.
        **options: PPO's keyword arguments. docs/integrations.md lists the defaults that differ.

    Attributes:
        cap: The current cap, or None until an episode has ended.
    """

    def __init__(self, policy: Any, env: Any, alpha: float = 0.05, **options: Any) -> None:
        self.alpha = checked_alpha(alpha)
        warn_if_confidence_level(self.alpha, Warner())
        if options.get("gamma", 1) != 1:
            raise ValueError("CVaRPPO takes the risk of undiscounted returns, so gamma must be 1")
        if options.get("normalize_advantage"):
            raise ValueError(
                "CVaRPPO scales the advantages itself. Leave normalize_advantage off: centring "
                "each minibatch would give weight to steps outside the tail"
            )
        self.cap: float | None = None
        self._format_version = 1
        self._recent_returns: list[float] = []
        setup = options.pop("_init_setup_model", True)
        rollout = max(64, _ROLLOUT_STEPS // getattr(env, "num_envs", 1))
        settings: dict[str, Any] = _DEFAULTS | {"n_steps": rollout} | options
        if "batch_size" not in options:  # Eight minibatches of one size, where that is possible.
            total = settings["n_steps"] * getattr(env, "num_envs", 1)
            settings["batch_size"] = total // math.gcd(total, 8)
        super().__init__(policy, env, _init_setup_model=False, **settings)
        if setup:
            flat = self.policy_class is ActorCriticPolicy and isinstance(
                self.observation_space, spaces.Box
            )
            if flat and self.get_vec_normalize_env() is None:
                self.policy_kwargs = {
                    "features_extractor_class": StandardizedFeatures
                } | self.policy_kwargs
            self._setup_model()

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        """Collect as PPO does, and fill the buffer with the capped return's advantages."""
        if np.all(self._last_episode_starts):
            self._progress = np.zeros((env.num_envs, 2))
        tally = Tally(callback, self, self._progress, self._assign_advantages)
        if super().collect_rollouts(env, tally, rollout_buffer, n_rollout_steps):
            return True
        self._last_obs = None  # A callback stopped it mid-step, so a later learn() must reset.
        return False

    def train(self) -> None:
        """PPO's update, once there is a cap."""
        if self.cap is not None:
            bonus = self.ent_coef
            self.ent_coef *= max(0, self._current_progress_remaining)
            try:
                super().train()
            finally:
                self.ent_coef = bonus
        if isinstance(self.policy.features_extractor, StandardizedFeatures):
            for extractor in {self.policy.pi_features_extractor, self.policy.vf_features_extractor}:
                extractor.learn_from(self.rollout_buffer.observations)  # type: ignore[operator]

    def predict(self, observation: Any, *rest: Any, **options: Any) -> Any:
        """As for PPO."""
        try:
            return super().predict(observation, *rest, **options)
        except (AssertionError, KeyError, ValueError) as error:
            error.add_note(
                "If the model was trained with ObserveReturn, wrap this environment too."
            )
            raise

    def _setup_model(self) -> None:
        if self._format_version > 1:
            raise ValueError("this model was saved by a newer torch-cvar: upgrade to load it")
        super()._setup_model()
        self._critic = RolloutCritic(self.policy.features_dim).to(self.device)
        self._critic_optimizer = torch.optim.Adam(self._critic.parameters(), eps=1e-5)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_critic", "_critic_optimizer"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, variables = super()._get_torch_save_params()
        return [*state_dicts, "_critic", "_critic_optimizer"], variables

    def _assign_advantages(self, tally: Tally) -> None:
        after, ended = np.array(tally.after), np.array(tally.ended)
        self._move_cap(after[ended].tolist())
        if self.cap is None:
            return
        buffer = self.rollout_buffer
        progress = np.array([*tally.before, self._progress])
        for group in self._critic_optimizer.param_groups:
            group["lr"] = self.lr_schedule(max(0, self._current_progress_remaining))
        buffer.advantages[:], buffer.returns[:] = self._critic.judge(
            self._features(), progress, after, ended, self.cap, self.gae_lambda
        )
        self._critic.fit(self._critic_optimizer, self.n_epochs, self.batch_size)

    @torch.no_grad()
    def _features(self) -> Tensor:
        """The policy's features of each observation and of the next: (T + 1, envs, F)."""
        stored: Any = self.rollout_buffer.observations
        last: Any = self._last_obs

        def rows(steps: np.ndarray, final: np.ndarray) -> Tensor:
            joined = np.concatenate([steps, final.reshape(1, *steps.shape[1:])])
            return torch.as_tensor(joined, device=self.device).flatten(0, 1)

        batch: Any = (
            {key: rows(stored[key], last[key]) for key in stored}
            if isinstance(stored, dict)
            else rows(stored, last)
        )
        features = self.policy.extract_features(batch)
        features = features[0] if isinstance(features, tuple) else features
        return features.view(self.n_steps + 1, self.n_envs, -1)

    def _move_cap(self, fresh: list[float]) -> None:
        if not fresh:
            return
        # Long episodes end a few to a rollout, so earlier ones make up a batch that has a tail.
        size = max(len(fresh), math.ceil(5 / self.alpha))
        self._recent_returns = (self._recent_returns + fresh)[-size:]
        returns = torch.tensor(self._recent_returns, dtype=torch.float64)
        level = annealed_level(self.alpha, 1 - self._current_progress_remaining)
        target = BatchStats(returns, level, None).var
        self.cap = target if self.cap is None else self.cap + _CAP_RATE * (target - self.cap)
        stats = BatchStats(returns, self.alpha, None)
        self.logger.record("rollout/ep_rew_var", stats.var)
        self.logger.record("rollout/ep_rew_cvar", stats.cvar)
        self.logger.record("rollout/cap", self.cap)
