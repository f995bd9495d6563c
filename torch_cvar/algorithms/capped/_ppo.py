"""PPO on the capped objective, over a stream of steps. docs/algorithms.md explains the method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._learner import Purpose, Report, seed_for, step_size
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._actors import actor_for, greedy_weights
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._networks import Fitting
from torch_cvar.algorithms.capped._objective import CappedObjective, Goal
from torch_cvar.algorithms.capped._replay import Played, ReplayBuffer
from torch_cvar.algorithms.capped._rows import by_copy
from torch_cvar.compiled import Minibatches, PolicyBatch, one_thread
from torch_cvar.importance import Proposal
from torch_cvar.interface import check_finite, seeded
from torch_cvar.policies import CappedPolicy, limit_noise, reopen_noise
from torch_cvar.sampling import Rollout, Stream

_MOST_BATCHES = 10  # Of `episodes` in one iteration, to reach `batch_steps`.
_KL_LR_FACTORS = 1.1, 0.8  # After an update within the target divergence, and after one past it.


@dataclass(frozen=True)
class CappedPPOSettings:
    """Each but the goal has the meaning of the training option of its name."""

    goal: Goal
    seed: int = 0
    lr: float = constants.LEARNING_RATE
    schedule: str = "linear"
    entropy: float | None = None
    episodes: int | None = None
    batch_steps: int = 2048
    max_env_steps: int | None = None


def minibatches(steps: int) -> int:
    return int(np.clip(steps // constants.MINIBATCH_STEPS, *constants.MINIBATCHES))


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
        self._inputs = inputs = Inputs(policy, encoder, ranks)
        self._replay = ReplayBuffer(encoder, self._actions, ranks)
        blank = inputs.standardized(np.zeros((1, *encoder.shape)), np.zeros((1, 2)))
        with seeded(seed_for(settings.seed, Purpose.WEIGHTS, 1)):
            features = inputs.features(blank, None).shape[1]
            self._objective = CappedObjective(features, settings.goal, ranks, cap_is_seen=True)
        self._caps = np.zeros(stream.count)  # Of the episodes under way.
        self._env_steps, self._kl_lr_scale = 0, 1.0

    def steps_needed(self, last_steps: int) -> float:
        return self._stream.count * self._ranks.size

    def validation_seed(self, iteration: int) -> int:
        """The evaluations are small, so all play the same episodes and differ by policy alone."""
        return seed_for(self._settings.seed, Purpose.EVALUATION)

    def release_environments(self) -> None:
        if self._stream.envs.borrowed:
            self._stream.interrupt()

    def start_from_trained(self, env_steps: int) -> None:
        self._inputs.inherit(self._objective.context)
        self._objective.inherited = True
        self._objective.caps.best[:] = self._policy.cap.item()
        self._env_steps = env_steps

    def restore_exploration(self) -> None:
        reopen_noise(self._policy)

    def tail_caps(self) -> torch.Tensor | None:
        caps = self._objective.caps
        return torch.tensor(np.c_[caps.alphas, caps.best]) if self._settings.goal.frontier else None

    def step(self, iteration: int, progress: float) -> Report:
        settings, objective, proposal = self._settings, self._objective, self._proposal
        seed = seed_for(settings.seed, Purpose.UPDATE, iteration)
        random, pilot_steps = np.random.default_rng([seed, self._ranks.rank]), 0
        if proposal:
            if proposal.is_due(objective.updates):
                pilot_steps = self._refit(proposal, iteration)
            self._env_steps += pilot_steps
            self._stream.retilt(proposal.tilt)
        with one_thread:
            rollout, played, caps = self._collect(progress, random)
            steps = self._ranks.total(int(played.rows.counted.sum()))
            check_finite(played.observations)
            had_range = objective.caps.width
            finished = objective.follow(rollout.experience, progress, self._stream.time_limit)
            self._inputs.fit(played.observations[played.rows.counted], objective.context, progress)
            if not had_range:  # These episodes began before there were caps to draw.
                self._caps = objective.draw_caps(len(self._caps), progress, random)
                caps = caps[:0]
            batch, caps = self._with_replay(played, caps, steps, progress, random)
            lr = step_size(settings.lr, settings.schedule, iteration, progress)
            scalars = self._improve(batch, caps, lr, progress, random) | objective.scalars()
        self._policy.cap.fill_(objective.cap)
        self._env_steps += steps
        scalars = {f"update/{name}": value for name, value in scalars.items()}
        if stats := objective.stats():
            scalars |= {f"batch/{name}": value for name, value in stats.as_dict().items()}
        if proposal and rollout.drawn:
            proposal.follow(rollout.drawn)
            scalars |= proposal.scalars()
        weights = np.exp(finished[:, 2]) if proposal else None
        return Report(steps + pilot_steps, torch.from_numpy(finished[:, 0]), scalars, weights)

    def state_dict(self) -> dict[str, Any]:
        under_way = self._stream.state_dict(), torch.tensor(self._caps)
        return {name: part.state_dict() for name, part in self._parts().items()} | {
            "streams": self._ranks.all_of(under_way),
            "kl_lr_scale": self._kl_lr_scale,
            "env_steps": self._env_steps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self._kl_lr_scale, self._env_steps = state["kl_lr_scale"], state["env_steps"]
        # With other numbers of ranks or copies, the episodes under way are dropped.
        if [len(caps) for _, caps in state["streams"]] == [self._stream.count] * self._ranks.size:
            stream, caps = state["streams"][self._ranks.rank]
            self._stream.load_state_dict(stream)
            self._caps = caps.numpy().copy()

    def _parts(self) -> dict[str, Any]:
        parts = {"actor": self._actor.adam, "objective": self._objective, "inputs": self._inputs}
        parts["replay"] = self._replay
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

    def _collect(
        self, progress: float, random: np.random.Generator
    ) -> tuple[Rollout, Played, np.ndarray]:
        """A rollout, the same as rows, and each row's cap."""
        log_probs, caps, unused = [], [], np.zeros(0)

        def act(seen: np.ndarray, history: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
            nonlocal unused
            if count := np.count_nonzero(starting := history[:, 1] == 0):
                if count > len(unused):  # Many at once, since a draw takes longer than a step.
                    unused = self._objective.draw_caps(16 * len(seen), progress, random)
                self._caps = self._caps.copy()
                self._caps[starting], unused = unused[:count], unused[count:]
            inputs = self._inputs.standardized(seen, history, self._caps)
            actions, logs = self._actor.sample(inputs, masks, random)
            self._actions.check(logs, seen, masks)
            log_probs.append(logs)
            caps.append(self._caps)
            return actions

        rollout = self._stream.collect(act, self._enough(), int(random.integers(2**62)))
        played = Played.of(rollout, np.array(log_probs))
        return rollout, played, by_copy(np.array([*caps, self._caps]))

    def _with_replay(
        self,
        played: Played,
        caps: np.ndarray,
        steps: int,
        progress: float,
        random: np.random.Generator,
    ) -> tuple[Played, np.ndarray]:
        """The new rows and some earlier ones, with a cap drawn for each stretch that has none."""
        wanted = max(constants.UPDATE_STEPS - steps, 0)
        batch = self._replay.joined_to(played, wanted // self._ranks.size, random)
        if wanted:  # Long rollouts never read the buffer.
            self._replay.add(played)
        episodes = batch.rows.episodes()
        drawn = self._objective.draw_caps(episodes[-1] + 1, progress, random)[episodes]
        drawn[: len(caps)] = caps
        return batch, drawn

    def _improve(
        self,
        played: Played,
        caps: np.ndarray,
        lr: float,
        progress: float,
        random: np.random.Generator,
    ) -> dict[str, float]:
        """PPO's clipping is about the policy as it is now, and not the one that played the step.

        That is the decoupled objective of Hilton et al., "Batch size-invariance" (2021).
        """
        objective, counted = self._objective, np.flatnonzero(played.rows.counted)
        inputs = self._inputs.standardized(played.observations, played.rows.progress, caps)
        log_probs = played.log_probs.copy()
        log_probs[counted] = self._actor.log_probs(inputs, played.masks, played.actions, counted)
        ratios = np.exp(np.minimum(log_probs - played.log_probs, math.log(constants.MAX_RATIO)))
        steps = self._ranks.total(len(counted))
        parts = minibatches(steps)
        orders = [random.permutation(counted) for _ in range(constants.EPOCHS)]
        fitting = Fitting(Minibatches.of(orders, parts), parts / steps, lr)
        features = self._inputs.features(inputs, played.masks)
        kept = None
        if objective.thin_tail:
            kept = greedy_weights(self._actor, inputs, played.masks, log_probs, counted, random)
        advantages = objective.update(played.rows, features, caps, ratios, fitting, kept=kept)
        entropy = constants.ENTROPY if self._settings.entropy is None else self._settings.entropy
        masks = np.zeros((0, 0), bool) if played.masks is None else played.masks
        batch = PolicyBatch(
            inputs,
            masks,
            played.actions,
            log_probs,
            advantages,
            constants.LOSS_SCALE * fitting.share,
            float(entropy * objective.entropy_share()),
            constants.CLIP,
        )
        actor_lr = lr * objective.step_share * self._kl_lr_scale
        epoch = self._actor.train(batch, fitting.minibatches, actor_lr)
        limit_noise(self._policy, constants.MOST_LOG_STD(progress))
        moved = epoch.log_ratios[counted]
        divergence = self._ranks.mean(np.expm1(moved) - moved, ratios[counted]).item()
        factor = _KL_LR_FACTORS[divergence > constants.TARGET_KL * (1 - progress)]
        self._kl_lr_scale = min(1, self._kl_lr_scale * factor)
        return {
            "gradient_norm": epoch.gradient_norm,
            "entropy": epoch.entropy,
            "divergence": divergence,
            "step_size": lr,
        }
