"""The wrapper itself: it records each step, and shows the policy its budget."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from torch import Tensor

from torch_cvar._costs import costs_of, plain_limits, with_alphas
from torch_cvar._errors import EnvError
from torch_cvar.algorithms.capped import Goal
from torch_cvar.environments import (
    IGNORED_MASK,
    PATIENCE,
    Actions,
    CostReader,
    Encoder,
    as_array,
    check_finite,
    checked_reward,
    declared_mode,
    keeps_autoresets,
    reset_some,
    take_autoresets,
)
from torch_cvar.integrations.vector._episodes import EpisodeTracker
from torch_cvar.integrations.vector._learner import WrapperLearner
from torch_cvar.integrations.vector._misuse import NEVER_UPDATED, MisuseChecks
from torch_cvar.integrations.vector._single import ScaledObservations, with_mask
from torch_cvar.policies import CONTEXT_SIZE, INPUT_LIMIT, INPUTS_OF_A_LIMIT, EpisodeState, Memory
from torch_cvar.policies.outside import rows_of_batch
from torch_cvar.risk import Warner, checked_alpha, warn_if_confidence_level
from torch_cvar.rollouts import Rollout, whole_number
from torch_cvar.runs import FORMAT_VERSION, with_new_optimizers


def _is_number(value: Any) -> bool:
    return isinstance(value, Real)


class CVaRVectorWrapper(VectorWrapper):
    """Gives your own PPO loop the advantages of `capped-ppo`, in place of its critic and GAE.

    Observations become flat, scaled float32 arrays, with the budget and the step appended. Rewards,
    flags and infos pass through. An observation's "action_mask" is added to the infos.

    Args:
        env: A vector environment, in any autoreset mode, whose rewards are not normalised.
        alpha: The mass of the worst tail.
        total_steps: The length of training, counted over all copies. The schedules follow it.
        seed: Fixes the critic and the caps. Without one, it is drawn from torch's global generator.
        limits: As for `train`. The advantages are then those of the mean return under the limits,
            and each limit adds three inputs.
        objective: "cvar" or "mean". It defaults to "mean" under limits, and otherwise to "cvar".
        memory: Whether each observation is followed by a summary of its episode so far, for a
            state that is partly hidden.

    >>> envs = CVaRVectorWrapper(gym.make_vec("CartPole-v1", 4), alpha=0.1, total_steps=10_000)
    >>> observations, _ = envs.reset(seed=0)
    >>> for _ in range(32):
    ...     observations, *_ = envs.step(envs.action_space.sample())
    >>> advantages, valid = envs.advantages()
    >>> observations.shape, advantages.shape
    ((4, 6), torch.Size([32, 4]))
    """

    def __init__(
        self,
        env: VectorEnv,
        alpha: float,
        total_steps: float,
        *,
        seed: int | None = None,
        limits: Mapping[str, Any] | None = None,
        objective: str | None = None,
        memory: bool = False,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(
                f"CVaRVectorWrapper needs a Gymnasium vector environment, as from gym.make_vec, "
                f"got {type(env).__name__}"
            )
        if not (_is_number(total_steps) and env.num_envs <= total_steps < math.inf):
            raise ValueError(f"total_steps must be the steps of all copies, got {total_steps!r}")
        super().__init__(env)
        self._alpha, self._checks = checked_alpha(alpha), MisuseChecks(env, int(total_steps))
        warn_if_confidence_level(self._alpha, Warner())
        self._encoder = Encoder(env.single_observation_space)
        self._limits = with_alphas(plain_limits(limits), self._alpha)
        self._objective = objective or ("mean" if self._limits else "cvar")
        if self._objective not in ("cvar", "mean"):
            raise ValueError(f'objective must be "cvar" or "mean", got {objective!r}')
        self._costs = CostReader(costs := costs_of(self._limits, ()))
        goal = Goal(self._alpha, float(self._objective == "cvar"), limits=tuple(costs))
        self._actions = Actions(env.single_action_space) if memory else None
        self._memory = Memory.of(self._encoder, self._actions) if self._actions else None
        size = math.prod((self._memory or self._encoder).shape)
        size += CONTEXT_SIZE + INPUTS_OF_A_LIMIT * len(costs)
        self.single_observation_space = spaces.Box(-INPUT_LIMIT, INPUT_LIMIT, (size,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        seed = int(torch.randint(2**62, ())) if seed is None else whole_number("seed", seed, 0)
        self._learner_arguments = (
            self._encoder,
            self.num_envs,
            goal,
            int(total_steps),
            seed,
            self._memory,
        )
        self._learner = WrapperLearner(*self._learner_arguments)
        self._mode = declared_mode(env)
        self._episodes = EpisodeTracker(self.num_envs, self._mode, len(costs), self._memory)
        self._observations: np.ndarray | None = None  # The latest, with summaries and not scaled.
        self._training = True
        self._steps: list[tuple[Any, ...]] = []  # Since the last `advantages()`.

    @property
    def training(self) -> bool:
        """False after `eval()`."""
        return self._training

    @property
    def caution(self) -> float:
        """The margin that `eval()` and `wrap_single` keep under the limits. It starts at 0.5.

        Raise it if a cost is still over its limit, or lower it to earn more. Training ignores it.
        """
        return self._learner.caution

    @caution.setter
    def caution(self, value: float) -> None:
        if not (_is_number(value) and math.isfinite(value)):
            raise ValueError(f"caution must be a finite number, got {value!r}")
        self._learner.set_caution(float(value))

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """In training, call it between rollouts, or with a `reset_mask` of ended episodes."""
        mask = (options or {}).get("reset_mask")  # Before the environment takes it out.
        copies = np.ones(self.num_envs, bool) if mask is None else as_array(mask).astype(bool)
        if self._training and (self._episodes.under_way & copies).any():
            if self._steps:
                raise RuntimeError(
                    "reset() in mid-rollout would cut episodes short. Call advantages() first, or "
                    "call eval() to drop this rollout. To evaluate, use a separate environment"
                )
            self._checks.interrupted(self._learner.objective.updates)
        if keeps_autoresets(self.env):
            take_autoresets(self.env, self._episodes.ended & copies)
        if mask is None:
            batch, info = self.env.reset(seed=seed, options=options)
        else:
            batch, info = self._reset_some(seed, options, copies)
        self._episodes.restart(copies)
        return self._shown(batch, copies), with_mask(info, self._encoder.mask_in(batch))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step every copy. In training, the step is kept for `advantages()`."""
        if self._observations is None:
            raise RuntimeError("call reset() on the CVaRVectorWrapper before its first step()")
        self._episodes.check_ready()
        if self._training:
            self._checks.stepping(len(self._steps) * self.num_envs, self._learner.objective.updates)
        move = None
        if self._actions:
            move = self._encoded(), rows_of_batch(self._actions, actions, self.num_envs, clip=True)
        batch, rewards, terminated, truncated, info = self.env.step(actions)
        ended = np.logical_or(as_array(terminated).ravel(), as_array(truncated).ravel())
        numbers = as_array(rewards).astype(np.float64).reshape(self.num_envs)
        checked_reward(float(np.add.reduce(numbers)))
        before = self._episodes.state, self._observations, self._learner.estimator.signals
        costs = self._costs.of_batch(info, ~self._episodes.ended, ended) if self._costs else None
        valid, starting = self._episodes.step(numbers, ended, costs, move)
        if self._training:
            self._steps.append((*before, numbers, ended, valid, costs))
        info = with_mask(info, self._encoder.mask_in(batch))
        return self._shown(batch, starting), rewards, terminated, truncated, info

    def advantages(self) -> tuple[Tensor, Tensor]:
        """Train the critic on the steps since the last call, and give two (steps, copies) tensors.

        The first holds the advantages, which are centred and of about unit size. The second is
        false where a step was only an autoreset. Leave those steps out of your update.
        """
        if not self._training:
            raise RuntimeError("advantages() cannot be called after eval(): call train() first")
        if not self._steps:
            raise RuntimeError("there has been no step() since the last call of advantages()")
        states, observations, signals, rewards, ended, valid, costs = zip(*self._steps, strict=True)
        rollout = Rollout(
            EpisodeState.stack([*states, self._episodes.state]),
            np.array([*observations, self._observations]),
            np.array(rewards),
            np.array(ended),
            np.array(valid),
            signals={name: np.array([each[name] for each in signals]) for name in signals[0]},
            costs=np.array(costs) if self._costs else None,
        )
        if self._costs.seems_misspelt or self._learner.steps + rollout.valid.size >= PATIENCE:
            self._costs.check_seen()
        self._steps = []
        found = self._learner.advantages(rollout, self._checks.time_limit)
        longest_ended = self._learner.objective.recent.lengths.max(initial=0)
        self._checks.updated(self._learner.steps, self._episodes.state.steps.max(), longest_ended)
        return torch.from_numpy(found), torch.from_numpy(rollout.valid)

    def train(self, mode: bool = True) -> Self:
        """Draw a cap for each episode, and keep the steps for `advantages()`."""
        if not mode and self._steps and not self._learner.objective.updates:
            raise RuntimeError(NEVER_UPDATED)
        if mode != self._training:
            self._training, self._steps = mode, []
            self._learner.estimator.redraw_caps()
        return self

    def eval(self) -> Self:
        """Play with the chosen cap, and learn nothing more. An unfinished rollout is dropped."""
        return self.train(False)

    def scalars(self) -> dict[str, float]:
        """For a logger: the chosen `cap`, and the `mean`, `var` and `cvar` of recent episodes.

        Those are training episodes, with drawn caps. The last three appear once one has ended.
        Each limit adds `price/NAME`, `cap/NAME` and `excess/NAME`, its CVaR less the limit.
        """
        objective = self._learner.objective
        stats = stats.as_dict() if (stats := objective.stats()) else {}
        limits = objective.limits.scalars() if objective.limits else {}
        return (
            {"cap": objective.cap}
            | limits
            | {k: stats[k] for k in ("mean", "var", "cvar") if stats}
        )

    def wrap_single(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """A single environment that shows what `eval()` would show now. It never learns."""
        if not isinstance(env, gym.Env):
            raise TypeError(f"wrap_single needs a single environment, got {type(env).__name__}")
        if not self._learner.objective.updates:
            raise RuntimeError(f"{NEVER_UPDATED}. To play a saved policy, call load_state_dict()")
        (encoder := Encoder(env.observation_space)).follow(self._encoder.parts())
        if encoder.shape != self._encoder.shape:
            raise EnvError(
                f"the wrapper was trained on observations of {self._encoder.space}, but this "
                f"environment gives {env.observation_space}"
            )
        scaling = self._learner.best_scaling
        return ScaledObservations(
            env, encoder, scaling, self.single_observation_space, self._costs.costs, self._memory
        )

    def state_dict(self) -> dict[str, Any]:
        """All that it has learned, for `torch.save`. The policy is useless without it."""
        fixed: dict[str, Any] = {"format_version": FORMAT_VERSION}
        return fixed | self._settings() | {"learner": self._learner.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict()`, with any number of copies. Call `reset()` afterwards."""
        if not isinstance(state, dict) or "learner" not in state:
            raise ValueError("this is not the state_dict() of a CVaRVectorWrapper")
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError("the state was saved by a newer torch-cvar: upgrade to load it")
        if state["format_version"] < 4:
            state = state | {"limits": {}, "objective": "cvar", "memory": False}
        for name, own in self._settings().items():
            if state[name] != own:
                raise ValueError(f"the state has {name} {state[name]}, but the wrapper has {own}")
        learner = WrapperLearner(*self._learner_arguments, with_new_optimizers(state["learner"]))
        self._learner, self._steps, self._observations = learner, [], None
        self._costs.note(self._costs.names)
        self._episodes.restart(~self._episodes.ended)

    def check_playable(self) -> None:
        """Internal: refuse to be evaluated, or trained on by `train`, in training mode."""
        if self._training:
            raise EnvError(
                "this CVaRVectorWrapper is training, so it would draw a cap for each episode, and "
                "learn from their steps. Pass its wrap_single(env) of another environment, or call "
                "its eval() first"
            )

    def _reset_some(self, seed: Any, options: Any, copies: np.ndarray) -> tuple[Any, Any]:
        """A wrapper may read the mask for an environment that ignores it, so look at the result."""
        before = None if self._observations is None else self._encoded()
        self._observations = None  # After an error, all must reset.
        others = ~copies & ~self._episodes.ended
        batch, info = reset_some(self.env, seed, options)
        trusted = isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        if before is not None and not trusted and self._mode is not AutoresetMode.DISABLED:
            now = self._encoder.of_batch(batch).reshape(self.num_envs, -1)
            if not np.array_equal(now[others], before[others]):
                raise EnvError(IGNORED_MASK)
        return batch, info

    def _settings(self) -> dict[str, Any]:
        inputs = [f"{part.name} {part.sizes or part.shape}" for part in self._encoder.parts()]
        settings = {"alpha": self._alpha, "limits": self._limits, "objective": self._objective}
        return settings | {"memory": bool(self._memory), "inputs": inputs}

    def _encoded(self) -> np.ndarray:
        """The latest observations, without their summaries."""
        assert self._observations is not None
        return self._observations[:, : math.prod(self._encoder.shape)]

    def _shown(self, batch: Any, starting: np.ndarray) -> np.ndarray:
        rows = self._encoder.of_batch(batch).reshape(self.num_envs, -1).copy()
        if not np.isfinite(rows).all():  # An episode's last observation may be anything.
            rows[self._episodes.ended] = np.nan_to_num(rows[self._episodes.ended], False, 0, 0, 0)
            check_finite(rows)
        self._observations = rows = self._episodes.state.with_summary(rows)
        if self._training:
            return self._learner.estimator.policy_inputs(rows, self._episodes.state, starting)
        return self._learner.best_scaling(rows, self._episodes.state)
