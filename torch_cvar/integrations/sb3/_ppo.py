"""PPO on the capped return, inside Stable-Baselines3."""

import copy
import os
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.utils import LinearSchedule, update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from torch_cvar.algorithms.capped import BATCH_STEPS, ENTROPY, LEARNING_RATE, minibatches
from torch_cvar.integrations.sb3 import _checks
from torch_cvar.integrations.sb3._features import StandardizedFeatures, suits_standardizing
from torch_cvar.integrations.sb3._learner import FeatureLearner, UpdateSettings
from torch_cvar.integrations.sb3._policies import (
    ScaledCnnPolicy,
    ScaledMultiInputPolicy,
    ScaledPolicy,
)
from torch_cvar.integrations.sb3._recorder import RolloutRecorder
from torch_cvar.policies import EpisodeState
from torch_cvar.policies.outside import load_model
from torch_cvar.risk import Warner, checked_alpha, warn_if_confidence_level
from torch_cvar.rollouts import Rollout

_FORMAT_VERSION = 3
_EARLIER_CRITICS = "_critic", "_judge"  # As formats 1 and 2 name them.
_DEFAULTS = {
    "learning_rate": LinearSchedule(LEARNING_RATE, 0, 1),
    "n_epochs": 4,
    "gamma": 1.0,
    "normalize_advantage": False,
}
_ADAPTED = "ent_coef", "gae_lambda"  # Unless the user gives them.
_CONTINUOUS_ENTROPY = 0.07  # Under the trainer's, as nothing limits the noise of these policies.
_STOCK_LAMBDA = 0.95
_LEAST_STEPS = 32  # Of each environment in a rollout.
_SHORT_CALL = 20  # Rollouts. A shorter learn() is taken for one turn of a loop.
_LOOP_PROGRESS, _LOOP_ROLLOUTS = (
    0.7,
    50,
)  # Where a loop's schedules tend, and when they are halfway.
_LONG_EPISODE = 5000


class CVaRPPO(PPO):
    """PPO that maximises the CVaR of raw, undiscounted, whole-episode returns.

    It has `capped-ppo`'s cap, critic and advantages. The policy sees only the observation, so
    `predict` and `evaluate_policy` need nothing extra.

    Args:
        policy: As for PPO.
        env: As for PPO.
        alpha: The mass of the worst tail.
        **options: PPO's keyword arguments. docs/integrations.md lists the defaults that differ.

    Attributes:
        cap: The current cap, or None until an episode has ended.
    """

    policy_aliases: ClassVar[dict[str, Any]] = {
        "MlpPolicy": ScaledPolicy,
        "CnnPolicy": ScaledCnnPolicy,
        "MultiInputPolicy": ScaledMultiInputPolicy,
    }

    def __init__(self, policy: Any, env: Any, alpha: float = 0.05, **options: Any) -> None:
        self.alpha = checked_alpha(alpha)
        self.cap: float | None = None
        self._format_version = _FORMAT_VERSION
        self._call: tuple[int, float, float]  # learn()'s first step, length and starting progress.
        setup, source_kwargs = (
            options.pop("_init_setup_model", True),
            options.pop("_source_kwargs", None),
        )
        # A loaded model has its own list, or is of format 1, where nothing adapted.
        self._adapting = [name for name in _ADAPTED if setup and name not in options]
        settings: dict[str, Any] = _DEFAULTS | _rollout_sizes(getattr(env, "num_envs", 1), options)
        settings |= options | ({"policy_kwargs": source_kwargs} if source_kwargs else {})
        _checks.check_objective(settings["gamma"], settings["normalize_advantage"])
        _checks.check_value_options(options)
        super().__init__(policy, env, _init_setup_model=False, **settings)
        if setup:
            _checks.check_spaces(self.observation_space, self.action_space)
            if issubclass(self.policy_class, ScaledPolicy):
                self.policy_kwargs = self._policy_defaults() | self.policy_kwargs
            self._setup_model()

    @classmethod
    def from_ppo(cls, model: Any, env: Any, alpha: float = 0.05, **options: Any) -> Self:
        """A model that starts with the policy of a trained PPO, given as itself or as its file.

        If that was trained under `VecNormalize`, `env` needs the same statistics.
        """
        source = load_model(PPO, model) if isinstance(model, str | os.PathLike) else model
        same: dict[str, Any] = {
            "policy_kwargs": copy.deepcopy(source.policy_kwargs),
            "use_sde": source.use_sde,
        }
        if source.use_sde and issubclass(source.policy_class, ScaledPolicy):
            same["policy_kwargs"].setdefault("scale_sde", False)
        # The source's value network comes along unused, so its layers are no option to refuse.
        layers = same.pop("policy_kwargs")
        safer = cls(source.policy_class, env, alpha, _source_kwargs=layers, **same, **options)
        _checks.check_normalization(source, safer)
        for kind in "observation_space", "action_space":
            if getattr(source, kind) != getattr(safer, kind):
                raise ValueError(f"the model's {kind} is {getattr(source, kind)}, and env's is not")
        safer.policy.load_state_dict(source.policy.state_dict())
        safer._estimator.objective.inherited = True
        return safer

    @classmethod
    def load(cls, path: Any, env: Any = None, *args: Any, **options: Any) -> Self:
        """Internal: as for PPO. A setting that is given here is no longer chosen automatically."""
        model = super().load(path, env, *args, **options)
        custom = options.get("custom_objects", args[1] if args[1:] else None) or {}
        _checks.check_value_options(options | custom | {"policy_kwargs": None})
        vars(model)["_adapting"] = [
            n for n in vars(model)["_adapting"] if n not in options | custom
        ]
        return model

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        rollout_buffer: RolloutBuffer,
        n_rollout_steps: int,
    ) -> bool:
        """Collect as PPO does, and fill the buffer with the capped return's advantages."""
        if np.all(self._last_episode_starts):
            self._so_far = EpisodeState.start(env.num_envs).values
        first, length, start = self._call
        self._progress = start + (1 - start) * min(1, (self.num_timesteps - first) / length)
        recorder = RolloutRecorder(
            callback, self, EpisodeState(self._so_far), self._assign_advantages
        )
        if super().collect_rollouts(env, recorder, rollout_buffer, n_rollout_steps):
            return True
        self._last_obs = None  # A callback stopped it mid-step, so a later learn() must reset.
        return False

    def train(self) -> None:
        """PPO's update, with an entropy bonus that falls to zero."""
        ent_coef = self.ent_coef
        self.ent_coef *= 1 - self._progress
        if "ent_coef" in self._adapting and not ent_coef:
            discrete = not isinstance(self.action_space, spaces.Box)
            share = self._estimator.objective.entropy_share()
            self.ent_coef = (ENTROPY if discrete else _CONTINUOUS_ENTROPY) * share
        try:
            super().train()
        finally:
            self.ent_coef = ent_coef
        if isinstance(self.policy, ScaledPolicy) and hasattr(self.policy, "log_std"):
            self.logger.record("train/std", self.policy.noise_std().mean().item())
        for name in "train/value_loss", "train/explained_variance":  # Of the unused value network.
            self.logger.name_to_value.pop(name, None)
            self.logger.name_to_excluded.pop(name, None)

    def predict(self, observation: Any, *rest: Any, **options: Any) -> Any:
        """As for PPO."""
        try:
            return super().predict(observation, *rest, **options)
        except (AssertionError, KeyError, ValueError) as error:
            error.add_note(
                "If the model was trained with ObserveReturn, wrap this environment too."
            )
            raise

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto"
    ) -> None:
        """Internal: as for PPO. A policy of format 1 or 2 gets a new critic."""
        params = load_path_or_dict
        if not isinstance(params, dict):
            params = load_from_zip_file(params, device=device, load_data=False)[1]
        if earlier := [name for name in params if name.startswith(_EARLIER_CRITICS)]:
            self._estimator = FeatureLearner(self.policy, self.alpha)
            self._estimator.objective.inherited = self.cap is not None
            kept = {k: v for k, v in params.get("_judge", {}).items() if k in ("inputs", "updates")}
            params = {name: state for name, state in params.items() if name not in earlier}
            params["_estimator"] = self._estimator.state_dict() | kept
        super().set_parameters(dict(sorted(params.items(), reverse=True)), exact_match, device)

    def _policy_defaults(self) -> dict[str, Any]:
        pictures = issubclass(self.policy_class, ScaledCnnPolicy)
        scaling = {"scale_sde": True} if self.use_sde else {}
        if pictures:
            return scaling
        # The policy's own value network goes unused.
        defaults = scaling | {
            "net_arch": {"pi": [64, 64], "vf": []},
            "activation_fn": torch.nn.Tanh
            if isinstance(self.action_space, spaces.Box)
            else torch.nn.ReLU,
        }
        normalizer = self.get_vec_normalize_env()
        if suits_standardizing(self.observation_space) and not (normalizer and normalizer.norm_obs):
            return defaults | {"features_extractor_class": StandardizedFeatures}
        return defaults

    def _setup_model(self) -> None:
        if self._format_version > _FORMAT_VERSION:
            raise ValueError("this model was saved by a newer torch-cvar: upgrade to load it")
        _checks.check_objective(self.gamma, self.normalize_advantage)  # load() may have set them.
        self.alpha, self._warn = checked_alpha(self.alpha), Warner()
        warn_if_confidence_level(self.alpha, self._warn)
        if self._format_version == 1:
            self._so_far = vars(self).pop("_progress", np.zeros((self.n_envs, 2)))
            vars(self).pop("_recent_returns", None)
        self._format_version, self._progress, self._call = _FORMAT_VERSION, 0.0, (0, np.inf, 0.0)
        super()._setup_model()
        self._estimator = FeatureLearner(self.policy, self.alpha)

    def _setup_learn(self, total_timesteps: int, *rest: Any, **options: Any) -> Any:
        result = super()._setup_learn(total_timesteps, *rest, **options)
        _checks.check_environment(self.env)
        if self.env is not None and self.env.has_attr("_max_episode_steps"):
            self._estimator.time_limit = max(self.env.get_attr("_max_episode_steps"))
        least, done = _SHORT_CALL * self.n_steps * self.n_envs, self._estimator.updates
        start = _LOOP_PROGRESS * done / (done + _LOOP_ROLLOUTS)
        if done and total_timesteps < least:
            self._call = self.num_timesteps, np.inf, start
        else:
            self._call = self.num_timesteps, total_timesteps, start
        return result

    def _update_learning_rate(self, optimizers: Any) -> None:
        lr = self._step_size() * self._estimator.objective.step_share
        self.logger.record("train/learning_rate", lr)
        update_learning_rate(self.policy.optimizer, lr)

    def _step_size(self) -> float:
        """By the progress before the rollout: by that after it, a call's last one would be lost."""
        return self.lr_schedule(1 - self._progress)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_estimator", "_warn", "_call"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, variables = super()._get_torch_save_params()
        return [*state_dicts, "_estimator"], variables

    def _assign_advantages(self, rollout: Rollout, infos: list[dict[str, Any]]) -> None:
        estimator, buffer = self._estimator, self.rollout_buffer
        _checks.check_infos(infos)
        unset = "gae_lambda" in self._adapting and self.gae_lambda == _STOCK_LAMBDA
        gae_lambda = None if unset else self.gae_lambda
        settings = UpdateSettings(self.n_epochs, self.batch_size, self._step_size(), gae_lambda)
        buffer.advantages[:] = estimator.advantages(rollout, self._progress, settings)
        buffer.returns[:] = 0  # For the policy's own value network, which nothing reads.
        self._so_far, longest = rollout.states[-1].values, int(rollout.states[-1].steps.max())
        if stats := estimator.objective.stats():
            self.cap = estimator.objective.cap
            self.logger.record("rollout/ep_rew_var", stats.var)
            self.logger.record("rollout/ep_rew_cvar", stats.cvar)
            self.logger.record("rollout/cap", self.cap)
        if estimator.time_limit is None:
            _checks.check_lengths(longest)
        last = self.num_timesteps >= self._total_timesteps
        if longest >= _LONG_EPISODE or (last and not stats):
            self._warn(_checks.NO_EPISODE)


def _rollout_sizes(envs: int, options: dict[str, Any]) -> dict[str, int]:
    """A rollout of about the trainer's size, in minibatches of one size where that is possible."""
    steps = options.get("n_steps", max(_LEAST_STEPS, round(BATCH_STEPS / envs / 8) * 8))
    total, wanted = steps * envs, minibatches(steps * envs)
    even = [parts for parts in range(wanted // 2 + 1, 2 * wanted + 1) if total % parts == 0]
    parts = min(even, key=lambda parts: abs(parts - wanted), default=wanted)
    return {"n_steps": steps, "batch_size": -(-total // parts)}
