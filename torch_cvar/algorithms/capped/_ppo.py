"""PPO on the capped objective, over a stream of steps. docs/algorithms.md explains the method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._learner import Purpose, Report, seed_for, step_size
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._actors import actor_for
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._objective import CappedObjective
from torch_cvar.compiled import Minibatches, PolicyBatch, one_thread
from torch_cvar.importance import Proposal
from torch_cvar.interface import check_finite, seeded
from torch_cvar.policies import CappedPolicy, reopen_noise
from torch_cvar.sampling import Rollout, Stream

EPOCHS, ENTROPY = 4, 0.15
_MINIBATCH_STEPS, _MINIBATCHES = 256, (4, 16)
_CLIP = 0.2
_MOST_DIVERGENCE = 0.05  # From the policy that played. Past it, the actor sits out the next epochs.
_AIMED_DIVERGENCE, _BRAKING = 0.02, (1.1, 0.8)
_MOST_BATCHES = 10  # Of `episodes` in one iteration, to reach `batch_steps`.
_WARM_UP = 10


@dataclass(frozen=True)
class CappedPPOSettings:
    """Each has the meaning of the training option of its name."""

    alpha: float
    cvar_weight: float = 1.0
    bound: float | None = None
    seed: int = 0
    lr: float = 4e-3
    schedule: str = "linear"
    entropy: float | None = None
    episodes: int | None = None
    batch_steps: int = 2048
    max_env_steps: int | None = None


def minibatches(steps: int) -> int:
    return int(np.clip(steps // _MINIBATCH_STEPS, *_MINIBATCHES))


def warm_up(update: int) -> float:
    """The share of its step size that a trained policy gets, while its critic is new."""
    return min(1, update / _WARM_UP) ** 2


class CappedPPO:
    def __init__(
        self,
        settings: CappedPPOSettings,
        policy: CappedPolicy,
        stream: Stream,
        ranks: Ranks,
        proposal: Proposal | None = None,
        refit: Callable[[Proposal, int], int] = lambda proposal, iteration: 0,
    ) -> None:
        """`refit` fits the proposal when that is due, and gives the steps that it took."""
        self._policy, self._proposal, self._refit = policy, proposal, refit
        self._settings, self._stream, self._ranks = settings, stream, ranks
        self._actions, encoder = stream.envs.actions, stream.envs.encoder
        self._actor = actor_for(policy.actor, self._actions, ranks)
        self._inputs = inputs = Inputs(policy, encoder, stream.time_limit, ranks)
        blank = inputs.standardized(np.zeros((1, *encoder.shape)), np.zeros((1, 2)))
        with seeded(seed_for(settings.seed, Purpose.WEIGHTS, 1)):
            self._objective = CappedObjective(
                inputs.states(blank, None).shape[1],
                settings.alpha,
                settings.cvar_weight,
                settings.bound,
                ranks,
                tabular=not encoder.measured.any(),
            )
        self._updates = self._env_steps = 0
        self._brake = 1.0  # The share of the step size that the actor can bear.

    def steps_needed(self, last_steps: int) -> float:
        return self._stream.count * self._ranks.size

    def validation_seed(self, iteration: int) -> int:
        """The evaluations are small, so all play the same episodes and differ by policy alone."""
        return seed_for(self._settings.seed, Purpose.EVALUATION)

    def release_environments(self) -> None:
        if self._stream.envs.borrowed:
            self._stream.interrupt()

    def start_from_trained(self, env_steps: int) -> None:
        self._inputs.settle()
        self._env_steps = env_steps

    def restore_exploration(self) -> None:
        reopen_noise(self._policy)

    def step(self, iteration: int, progress: float) -> Report:
        settings, objective = self._settings, self._objective
        seed = seed_for(settings.seed, Purpose.UPDATE, iteration)
        random = np.random.default_rng([seed, self._ranks.rank])
        proposal, pilot_steps = self._proposal, 0
        if proposal:
            pilot_steps = self._refit(proposal, iteration) if proposal.is_due(self._updates) else 0
            self._env_steps += pilot_steps
            self._stream.retilt(proposal.tilt)
        log_probs: list[np.ndarray] = []
        with one_thread:
            act = partial(self._act, random, log_probs)
            rollout = self._stream.collect(act, self._enough(), int(random.integers(2**62)))
        steps = self._ranks.total(int(rollout.experience.counted.sum()))
        fresh = objective.follow(rollout.experience, progress)
        lr = step_size(settings.lr, settings.schedule, iteration, progress) * objective.step_share
        scalars = self._improve(rollout, np.concatenate(log_probs), steps, lr, progress, random)
        scalars |= objective.scalars()
        self._updates, self._env_steps = self._updates + 1, self._env_steps + steps
        scalars = {f"update/{name}": value for name, value in scalars.items()}
        if stats := objective.stats():
            scalars |= {f"batch/{name}": value for name, value in stats.as_dict().items()}
        if proposal and rollout.drawn:
            proposal.follow(rollout.drawn)
            scalars |= proposal.scalars()
        weights = np.exp(fresh[:, 2]) if proposal else None
        return Report(steps + pilot_steps, torch.from_numpy(fresh[:, 0]), scalars, weights)

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call it, since each has episodes under way."""
        return {name: part.state_dict() for name, part in self._parts().items()} | {
            "streams": self._ranks.all_of(self._stream.state_dict()),
            "copies": self._stream.count,
            "brake": self._brake,
            "updates": self._updates,
            "env_steps": self._env_steps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The policy's own state must be loaded first."""
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self._inputs.refresh()
        self._brake = state["brake"]
        self._updates, self._env_steps = state["updates"], state["env_steps"]
        # With other numbers of ranks or copies, the episodes under way are dropped.
        if (len(state["streams"]), state["copies"]) == (self._ranks.size, self._stream.count):
            self._stream.load_state_dict(state["streams"][self._ranks.rank])

    def _parts(self) -> dict[str, Any]:
        parts = {"actor": self._actor.adam, "objective": self._objective, "inputs": self._inputs}
        return parts | ({"proposal": self._proposal} if self._proposal else {})

    def _enough(self) -> Callable[[int, int], bool]:
        """When this rank's rollout ends, given its steps and its ended episodes so far."""
        settings, ranks = self._settings, self._ranks.size
        left = ((settings.max_env_steps or math.inf) - self._env_steps) / ranks
        wanted = (settings.episodes or 0) / ranks
        most = _MOST_BATCHES * wanted or math.inf

        def enough(steps: int, episodes: int) -> bool:
            full = steps >= settings.batch_steps / ranks or episodes >= most
            return (full and episodes >= wanted) or steps + self._stream.count > left

        return enough

    def _act(
        self,
        random: np.random.Generator,
        kept: list[np.ndarray],
        seen: Any,
        progress: Any,
        masks: Any,
    ) -> np.ndarray:
        actions, log_probs = self._actor.sample(
            self._inputs.standardized(seen, progress), masks, random
        )
        self._actions.check(log_probs, seen, masks)
        kept.append(log_probs)
        return actions

    def _improve(
        self,
        rollout: Rollout,
        log_probs: np.ndarray,
        steps: int,
        lr: float,
        progress: float,
        random: np.random.Generator,
    ) -> dict[str, float]:
        objective = self._objective
        seen, history = _flat(rollout.inputs), _flat(rollout.experience.progress)
        check_finite(seen)
        rows = np.flatnonzero(rollout.experience.counted)
        all_masks = None if rollout.masks is None else _flat(rollout.masks)
        self._inputs.fit(
            seen[rows], history[rows], objective.common_level, objective.search.cap, progress
        )
        inputs = self._inputs.standardized(seen, history)
        states = self._inputs.states(inputs, all_masks).reshape(*rollout.inputs.shape[:2], -1)
        advantages, inputs = objective.advantages(rollout.experience, states), inputs[rows]
        given, discrete = self._settings.entropy, bool(self._actions.sizes)
        bonus = objective.entropy_share(progress, discrete=discrete, adapted=given is None)
        bonus *= ENTROPY if given is None else given
        actor_lr = lr * warm_up(self._updates + 1) if self._inputs.settled else lr
        parts, divergence = minibatches(steps), 0.0
        masks = np.zeros((0, 0), bool) if all_masks is None else all_masks[rows]
        played = inputs, masks, _flat(rollout.actions)[rows], log_probs[rows]
        batch = PolicyBatch(
            *played, advantages.astype(np.float32), parts / steps, float(bonus), _CLIP
        )
        orders = [random.permutation(len(rows)) for _ in range(EPOCHS)]
        objective.learn(Minibatches.of(orders, parts), batch.share, lr)
        for order in orders:
            epoch = self._actor.train(batch, Minibatches.of([order], parts), self._brake * actor_lr)
            divergence = self._ranks.mean(np.expm1(epoch.log_ratios) - epoch.log_ratios).item()
            if divergence > _MOST_DIVERGENCE:
                break
        aim = _AIMED_DIVERGENCE * (1 - objective.ample * progress)
        self._brake = min(1, self._brake * _BRAKING[divergence > aim])
        return {
            "gradient_norm": epoch.gradient_norm,
            "entropy": epoch.entropy,
            "divergence": divergence,
            "step_size": lr,
        }


def _flat(steps: np.ndarray) -> np.ndarray:
    return steps.reshape(-1, *steps.shape[2:])
