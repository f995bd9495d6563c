"""Keeping the model with the best CVaR."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import sync_envs_normalization, unwrap_vec_normalize

from torch_cvar.evaluation import Evaluation, number
from torch_cvar.policies import evaluating
from torch_cvar.policies.outside import Predictor
from torch_cvar.risk import checked_alpha


class _Player:
    """A model as Stable-Baselines3's `evaluate_policy` calls it, with any masks that it obeys."""

    def __init__(self, model: Any, env: Any) -> None:
        self._predictor, self._env = Predictor(model), env
        self._masked = self._predictor.takes_masks and env.has_attr("action_masks")
        if self._predictor.takes_masks and not self._masked and model.env.has_attr("action_masks"):
            raise ValueError(
                "the model trains with action masks, but eval_env has no action_masks()"
            )

    def predict(
        self, observations: Any, state: Any, episode_start: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, Any]:
        masks = np.stack(self._env.env_method("action_masks")) if self._masked else None
        copies = np.arange(len(episode_start))
        uniforms = None if deterministic else np.random.random(len(copies))
        return self._predictor.predict(observations, state, episode_start, copies, masks, uniforms)


@contextmanager
def _unchanging(env: Any) -> Iterator[None]:
    """Keep any `VecNormalize` from learning, and from scaling the rewards."""
    if (normalizer := unwrap_vec_normalize(env)) is None:
        yield
        return
    before = normalizer.training, normalizer.norm_reward
    normalizer.training = normalizer.norm_reward = False
    try:
        yield
    finally:
        normalizer.training, normalizer.norm_reward = before


class CVaREvalCallback(EvalCallback):
    """`EvalCallback`, with the best model chosen by its CVaR. It suits any algorithm.

    Args:
        eval_env: As for `EvalCallback`.
        alpha: The mass of the worst tail. By default it is the model's own.
        n_eval_episodes: By default, enough for ten in the tail.
        **options: `EvalCallback`'s other keyword arguments.

    Attributes:
        best_cvar: The best so far. Child callbacks that read `best_mean_reward` get it too.
    """

    def __init__(
        self,
        eval_env: Any,
        alpha: float | None = None,
        *,
        n_eval_episodes: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(eval_env, n_eval_episodes=n_eval_episodes or 0, **options)
        self._alpha, self.best_cvar = alpha, -math.inf

    def _init_callback(self) -> None:
        alpha = getattr(self.model, "alpha", None) if self._alpha is None else self._alpha
        if alpha is None:
            raise ValueError("this model has no alpha of its own: pass one to CVaREvalCallback")
        self.alpha = checked_alpha(alpha)
        self.n_eval_episodes = self.n_eval_episodes or math.ceil(10 / self.alpha)
        super()._init_callback()

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        result, going = self._evaluated(), True
        for name, value in ("mean", result.mean), ("var", result.var), ("cvar", result.cvar):
            self.logger.record(f"eval/{name}_reward", value)
        self.logger.dump(self.num_timesteps)
        self.last_mean_reward = result.mean
        if result.cvar > self.best_cvar:
            self.best_cvar = self.best_mean_reward = result.cvar
            if self.verbose:
                print(f"New best CVaR at {self.num_timesteps} steps: {number(result.cvar, 4)}")
            if self.best_model_save_path is not None:
                self.model.save(Path(self.best_model_save_path, "best_model"))
            going = self.callback_on_new_best is None or self.callback_on_new_best.on_step()
        return self._on_event() and going

    def _evaluated(self) -> Evaluation:
        if self.model.get_vec_normalize_env() is not None:
            sync_envs_normalization(self.training_env, self.eval_env)
        player: Any = _Player(self.model, self.eval_env)
        with evaluating(self.model.policy), _unchanging(self.eval_env):
            outcome: Any = evaluate_policy(
                player,
                self.eval_env,
                self.n_eval_episodes,
                self.deterministic,
                self.render,
                return_episode_rewards=True,
                warn=self.warn,
            )
        if self.log_path is not None:
            self.evaluations_timesteps.append(self.num_timesteps)
            self.evaluations_results.append(outcome[0])
            self.evaluations_length.append(outcome[1])
            np.savez(
                self.log_path,
                timesteps=self.evaluations_timesteps,
                results=self.evaluations_results,
                ep_lengths=self.evaluations_length,
            )
        return Evaluation.of(outcome[0], self.alpha)
