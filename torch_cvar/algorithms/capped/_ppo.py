"""PPO on the capped objective, over a stream of steps. docs/algorithms.md explains the method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._learner import Purpose, Report, seed_for, step_size
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._estimator import AdvantageEstimator, Batch
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._markov_test import MarkovTest
from torch_cvar.algorithms.capped._objective import Goal
from torch_cvar.algorithms.capped._options import CappedOptions
from torch_cvar.algorithms.capped._replay import ReplayBuffer
from torch_cvar.algorithms.capped._rows import Rows
from torch_cvar.algorithms.capped._trainers import greedy_weights, trainer_for
from torch_cvar.environments import seeded
from torch_cvar.policies import (
    ActionNoise,
    CappedPolicy,
    Decision,
    GeneratorNoise,
    PolicyInputs,
    like_policy,
    limit_noise,
    reopen_noise,
)
from torch_cvar.policies.kernels import PolicyBatch, one_thread
from torch_cvar.rollouts import Proposal, Stream

_MOST_BATCHES = 10  # Of `episodes` in one iteration, to reach `batch_steps`.
_KL_LR_FACTORS = 1.1, 0.8  # After an update within the target divergence, and after one past it.


class CappedPPO:
    def __init__(
        self,
        options: CappedOptions,
        goal: Goal,
        policy: CappedPolicy,
        stream: Stream,
        ranks: Ranks,
        proposal: Proposal | None,
        refit: Callable[[Proposal, int], int],
    ) -> None:
        """`refit` fits the proposal when that is due, and gives the steps that it took."""
        self._policy, self._proposal, self._refit = policy, proposal, refit
        self._options, self._stream, self._ranks = options, stream, ranks
        self._actions, encoder = stream.envs.actions, stream.envs.encoder
        self._trainer = trainer_for(policy.actor, self._actions, ranks)
        self._inputs = Inputs(policy, encoder, ranks)
        self._replay = ReplayBuffer(
            policy.memory or encoder, self._actions, ranks, len(stream.envs.costs)
        )
        with seeded(seed_for(options.seed, Purpose.WEIGHTS, 1)):
            self._estimator = AdvantageEstimator(goal, ranks, self._inputs, stream.count)
            self._markov = None
            if policy.memory and not policy.summary_gain:
                costs = len(stream.envs.costs)
                self._markov = MarkovTest(policy.memory, self._actions, costs, ranks)
        self._objective = self._estimator.objective
        self._env_steps, self._kl_lr_scale = 0, 1.0

    def steps_needed(self, last_steps: int) -> float:
        return self._stream.count * self._ranks.size

    def validation_seed(self, iteration: int) -> int:
        """The evaluations are small, so all play the same episodes and differ by policy alone."""
        return seed_for(self._options.seed, Purpose.EVALUATION)

    def release_environments(self) -> int:
        return self._stream.interrupt() if self._stream.envs.borrowed else 0

    def start_from_trained(self, env_steps: int) -> None:
        self._trainer.actor.refresh()
        self._inputs.inherit(self._objective.context)
        self._objective.inherited = True
        self._objective.caps.best[:] = self._policy.cap.item()
        if self._objective.limits and self._policy.limits:
            self._objective.limits.terms.inherit(self._policy.limits)
        self._env_steps = env_steps

    def restore_exploration(self) -> None:
        reopen_noise(self._policy)

    def other_caps(self) -> list[float]:
        if self._options.objective in ("mean", "frontier"):
            return []
        return self._objective.caps.others(bolder=self._options.bound is not None)

    def tail_caps(self) -> torch.Tensor | None:
        caps = self._objective.caps
        return (
            torch.tensor(np.c_[caps.alphas, caps.best])
            if self._options.objective == "frontier"
            else None
        )

    def step(self, iteration: int, progress: float) -> Report:
        """Collect, estimate, update."""
        options, estimator = self._options, self._estimator
        seed = seed_for(options.seed, Purpose.UPDATE, iteration)
        random = np.random.default_rng([seed, self._ranks.rank])
        noise = GeneratorNoise(random, like_policy(self._policy).device)
        lr = step_size(options.lr, options.schedule, iteration, progress)
        pilot_steps = self._retilt(iteration)
        estimator.begin(progress, random)
        with one_thread, torch.no_grad(), self._trainer.unclipped():
            act = partial(self._act, noise=noise)
            rollout = self._stream.collect(act, self._enough(), int(random.integers(2**62)))

            rows, finished = estimator.take_in(rollout, self._stream.time_limit)
            self._test_memory(rows, random)
            steps = self._ranks.total(int(rows.valid.sum()))
            batch = estimator.batch_of(self._with_replay(rows, steps, random), constants.EPOCHS, lr)
            log_probs, ratios, advantages = self._estimate(batch, noise)

            scalars = self._update(batch, log_probs, ratios, advantages, progress, random)
        self._policy.cap.fill_(self._objective.cap)
        self._env_steps += steps
        if self._policy.limits is not None:
            absent = set().union(*self._ranks.all_of(self._stream.envs.costs.absent))
            given = [name not in absent for name in self._policy.cost_names]
            always = self._policy.limits.always_given
            always.copy_(torch.tensor(given).to(always) & (always | (iteration == 0)))
        if self._proposal and (drawn := rollout.drawn()):
            self._proposal.update(drawn)
        return self._report(steps + pilot_steps, finished, scalars)

    def state_dict(self) -> dict[str, Any]:
        under_way = self._stream.state_dict(), *map(torch.tensor, self._estimator.signals.values())
        return {name: part.state_dict() for name, part in self._parts().items()} | {
            "streams": self._ranks.all_of(under_way),
            "kl_lr_scale": self._kl_lr_scale,
            "env_steps": self._env_steps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._trainer.actor.refresh()
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self._kl_lr_scale, self._env_steps = state["kl_lr_scale"], state["env_steps"]
        # With other numbers of ranks or copies, the episodes under way are dropped.
        if [len(caps) for _, caps, *_ in state["streams"]] == [
            self._stream.count
        ] * self._ranks.size:
            stream, caps, *terms = state["streams"][self._ranks.rank]
            self._stream.load_state_dict(stream)
            self._estimator.caps = caps.numpy().copy()
            self._estimator.terms = terms[0].numpy().copy() if terms else None

    def _parts(self) -> dict[str, Any]:
        parts = {"actor": self._trainer.adam, "objective": self._objective, "inputs": self._inputs}
        parts["replay"] = self._replay
        if self._markov and not self._policy.summary_gain:
            parts["markov"] = self._markov
        return parts | ({"proposal": self._proposal} if self._proposal else {})

    def _enough(self) -> Callable[[int, int], bool]:
        """When this rank's rollout ends, given its steps and its ended episodes so far."""
        options, ranks = self._options, self._ranks.size
        left = ((options.max_env_steps or math.inf) - self._env_steps) / ranks
        wanted = (options.episodes or 0) / ranks
        most = _MOST_BATCHES * wanted or math.inf

        def enough(steps: int, episodes: int) -> bool:
            full = steps >= options.batch_steps / ranks or episodes >= most
            return (full and episodes >= wanted) or steps + self._stream.count > left

        return enough

    def _retilt(self, iteration: int) -> int:
        """Give the steps that any fitting of the proposal took."""
        if not (proposal := self._proposal):
            return 0
        steps = self._refit(proposal, iteration) if proposal.is_due(self._objective.updates) else 0
        self._env_steps += steps
        self._stream.retilt(proposal.tilt)
        return steps

    def _act(self, inputs: PolicyInputs, noise: ActionNoise) -> Decision:
        encoded, masks, state, copies, *_ = inputs.summarized()
        scaled = self._estimator.policy_inputs(encoded, state, state.steps == 0)
        decision = self._trainer.actor.act(PolicyInputs(scaled, masks, state, copies), noise)
        return Decision(decision.actions, decision.log_probs, self._estimator.signals)

    def _test_memory(self, rows: Rows, random: np.random.Generator) -> None:
        """Once the summary is found to be of use, it fades in, so as not to upset the networks."""
        if not self._policy.memory or (gain := self._policy.summary_gain.item()) == 1:
            return
        if not gain:
            if not (self._markov and self._markov.is_due(self._objective.updates)):
                return
            inputs = self._inputs.standardized(rows.observations, rows.state, whole=True)
            if not self._markov.finds_hidden_state(rows, inputs, random):
                return
        self._inputs.raise_summary_gain(constants.MEMORY_FADE)

    def _with_replay(self, rows: Rows, steps: int, random: np.random.Generator) -> Rows:
        """A short rollout is filled up with earlier steps. A long one never uses the buffer."""
        enlarged = int(steps * constants.LONG_REPLAY(self._objective.mean_length))
        size = max(constants.UPDATE_STEPS, min(enlarged, constants.MOST_UPDATE_STEPS))
        if (wanted := size - steps) <= 0:
            return rows
        joined = self._replay.joined_to(rows, wanted // self._ranks.size, random)
        self._replay.add(rows)
        return joined

    def _estimate(self, batch: Batch, noise: ActionNoise) -> tuple[np.ndarray, ...]:
        """The actions' log-probabilities now, their ratios to those then, and their advantages."""
        rows, valid = batch.rows, np.flatnonzero(batch.rows.valid)
        log_probs = rows.log_probs.astype(np.float32)
        log_probs[valid] = self._trainer.log_probs(batch.inputs, rows.masks, rows.actions, valid)
        ratios = np.exp(np.minimum(log_probs - rows.log_probs, math.log(constants.MAX_RATIO)))
        kept = None
        if self._objective.thin_tail:
            kept = greedy_weights(self._trainer.actor, batch, log_probs, noise)
        return log_probs, ratios, self._estimator.advantages(batch, ratios, kept=kept)

    def _update(
        self,
        batch: Batch,
        log_probs: np.ndarray,
        ratios: np.ndarray,
        advantages: np.ndarray,
        progress: float,
        random: np.random.Generator,
    ) -> dict[str, float]:
        """PPO's clipping is about the policy as it is now, and not the one that played the step.

        That is the decoupled objective of Hilton et al., "Batch size-invariance" (2021).
        """
        objective, (rows, inputs, plan) = self._objective, batch
        entropy = constants.ENTROPY if self._options.entropy is None else self._options.entropy
        policy_batch = PolicyBatch(
            inputs,
            np.zeros((0, 0), bool) if rows.masks is None else rows.masks,
            rows.actions,
            log_probs,
            advantages,
            constants.LOSS_SCALE * plan.share,
            float(entropy * objective.entropy_share()),
            constants.CLIP,
        )
        lr = plan.lr * objective.step_share * self._kl_lr_scale
        epoch = self._trainer.train(policy_batch, plan.minibatches, lr, random)
        limit_noise(self._policy, constants.MOST_LOG_STD(progress))
        moved = epoch.log_ratios[rows.valid]
        approx_kl = self._ranks.mean(np.expm1(moved) - moved, ratios[rows.valid]).item()
        factor = _KL_LR_FACTORS[approx_kl > constants.TARGET_KL * (1 - progress)]
        self._kl_lr_scale = min(1, self._kl_lr_scale * factor)
        return {
            "gradient_norm": epoch.gradient_norm,
            "entropy": epoch.entropy,
            "divergence": approx_kl,
            "step_size": plan.lr,
        }

    def _report(self, steps: int, finished: np.ndarray, scalars: dict[str, float]) -> Report:
        if self._policy.memory:
            scalars = scalars | {"memory": float(self._policy.summary_gain)}
        scalars = {f"update/{k}": v for k, v in (scalars | self._objective.scalars()).items()}
        if stats := self._objective.stats():
            scalars |= {f"batch/{name}": value for name, value in stats.as_dict().items()}
        weights = None
        if self._proposal:
            scalars, weights = scalars | self._proposal.scalars(), np.exp(finished[:, 2])
        return Report(steps, torch.from_numpy(finished[:, 0]), scalars, weights)
