"""PPO's update of the actor: compiled for built-in networks on the CPU, or else by autograd."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.algorithms.capped._estimator import Batch
from torch_cvar.environments import Actions, torch_seeded
from torch_cvar.policies import (
    ActionNoise,
    Actor,
    CompiledPolicy,
    PolicyInputs,
    evaluating,
    gaussian_heads,
    like_policy,
    trainable,
    unclipped,
)
from torch_cvar.policies.kernels import (
    LEAST_LOG_PROB,
    MOST_LOG_RATIO,
    Minibatches,
    PolicyBatch,
    log_probs_of,
    ppo_minibatches,
)

Masks = np.ndarray | None

_FORWARD_ROWS = 1024  # At a time, which bounds the memory of a large module.


class Epoch(NamedTuple):
    log_ratios: np.ndarray  # Of each row's probability then, to that under the policy that played.
    entropy: float  # Of the last minibatch, as is the norm.
    gradient_norm: float


class PolicyTrainer(ABC):
    """Its inputs are standardised float32 rows, and an action is a row too."""

    def __init__(self, module: nn.Module, actor: Actor, adam: FlatAdam) -> None:
        self._module, self.actor, self.adam = module, actor, adam

    @contextmanager
    def unclipped(self) -> Iterator[None]:
        """Within it, the actor and the trainer use eval mode, and do not clip actions to bounds."""
        with evaluating(self._module), unclipped(self._module):
            yield

    @abstractmethod
    def log_probs(
        self, inputs: np.ndarray, masks: Masks, actions: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Of the actions in these rows."""

    @abstractmethod
    def train(
        self, batch: PolicyBatch, minibatches: Minibatches, lr: float, random: np.random.Generator
    ) -> Epoch: ...


def trainer_for(module: nn.Module, actions: Actions, ranks: Ranks) -> PolicyTrainer:
    all_trained = all(param.requires_grad for param in module.parameters())
    if all_trained and (policy := CompiledPolicy.if_it_fits(module, actions)):
        return CompiledTrainer(module, actions, policy, _adam(module, policy.params, ranks))
    # In the kernels' order, so that the optimizer's state suits a run resumed on another device.
    spreads = [id(each) for each in _log_stds(module)]
    params = sorted(trainable(module), key=lambda param: id(param) in spreads)
    if len({(param.dtype, param.device) for param in params}) != 1:
        raise ValueError("the policy needs trainable parameters, all of one dtype and device")
    return AutogradTrainer(module, actions, params, _adam(module, params, ranks))


def greedy_weights(
    actor: Actor, batch: Batch, log_probs: np.ndarray, noise: ActionNoise
) -> np.ndarray:
    """Weights from 0 to 1, under which the batch's actions are closer to greedy play.

    Each is the squared ratio of the action's probability to that of a second draw in the same
    state, up to 1. So a state keeps at least half its weight, however many actions it has.
    """
    rows, valid, weights = batch.rows, np.flatnonzero(batch.rows.valid), np.ones(len(log_probs))
    for start in range(0, len(valid), _FORWARD_ROWS):
        part = valid[start : start + _FORWARD_ROWS]
        masks = None if rows.masks is None else rows.masks[part]
        others = actor.act(
            PolicyInputs(batch.inputs[part], masks, rows.state[part], part), noise
        ).log_probs
        weights[part] = np.exp(2 * np.minimum(log_probs[part] - others, 0))
    return weights


def _adam(module: nn.Module, params: list[Tensor], ranks: Ranks) -> FlatAdam:
    adam = FlatAdam(params, ranks)
    for log_std in _log_stds(module):
        adam.scale_lr(log_std, constants.LOG_STD_LR_SCALE)
    return adam


def _log_stds(module: nn.Module) -> list[Tensor]:
    """Those that are trained."""
    found = (head.parts()[1] for head in gaussian_heads(module))
    return [log_std for log_std in found if log_std.requires_grad]


class CompiledTrainer(PolicyTrainer):
    def __init__(
        self, module: nn.Module, actions: Actions, policy: CompiledPolicy, adam: FlatAdam
    ) -> None:
        super().__init__(module, Actor(module, actions, policy), adam)
        self._policy, self._trainer = policy, adam.trainer(policy.network)
        policy.network = self._trainer.network

    def log_probs(
        self, inputs: np.ndarray, masks: Masks, actions: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        return log_probs_of(self._policy.network, self._policy.head, inputs, masks, actions)[rows]

    def train(
        self, batch: PolicyBatch, minibatches: Minibatches, lr: float, random: np.random.Generator
    ) -> Epoch:
        log_ratios, entropy = np.zeros(len(batch.inputs)), np.zeros(1)
        data = self._policy.head, batch, log_ratios, entropy
        norm = self._trainer.run(ppo_minibatches, minibatches, lr, *data)
        return Epoch(log_ratios, entropy.item(), norm)


class AutogradTrainer(PolicyTrainer):
    def __init__(
        self, module: nn.Module, actions: Actions, params: list[Tensor], adam: FlatAdam
    ) -> None:
        super().__init__(module, Actor(module, actions), adam)
        self._actions, self._params = actions, params

    @torch.no_grad()
    def log_probs(
        self, inputs: np.ndarray, masks: Masks, actions: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        found = np.empty(len(rows), np.float32)
        for start in range(0, len(rows), _FORWARD_ROWS):
            part = rows[start : start + _FORWARD_ROWS]
            choice = self._distribution(inputs[part], None if masks is None else masks[part])
            logs = choice.log_prob(self._tensor(actions[part])).cpu().float().numpy()
            found[start : start + _FORWARD_ROWS] = np.maximum(logs, LEAST_LOG_PROB)
        return found

    def train(
        self, batch: PolicyBatch, minibatches: Minibatches, lr: float, random: np.random.Generator
    ) -> Epoch:
        log_ratios, entropy, norm = np.zeros(len(batch.inputs)), 0.0, 0.0
        # An entropy with no formula is sampled.
        with torch_seeded(int(random.integers(2**62)), self._params[0].device), torch.enable_grad():
            for start, end in pairwise(minibatches.edges):
                for slot in self.adam.gradients:
                    slot.zero_()
                if len(rows := minibatches.rows[start:end]):
                    log_ratios[rows], entropy = self._backward(batch, rows)
                norm = self.adam.step(lr)
        return Epoch(log_ratios, entropy, norm)

    def _backward(self, batch: PolicyBatch, rows: np.ndarray) -> tuple[np.ndarray, float]:
        choice = self._distribution(
            batch.inputs[rows], batch.masks[rows] if len(batch.masks) else None
        )
        actions, before, advantages = (
            self._tensor(part[rows]) for part in (batch.actions, batch.log_probs, batch.advantages)
        )
        log_ratios = (choice.log_prob(actions) - before).clamp(max=MOST_LOG_RATIO)
        ratios, entropy = log_ratios.exp(), choice.entropy()
        clipped = ratios.clamp(1 - batch.clip, 1 + batch.clip)
        surrogate = torch.minimum(ratios * advantages, clipped * advantages)
        loss = -batch.share * (surrogate + batch.ent_coef * entropy).sum()
        gradients = torch.autograd.grad(loss, self._params, materialize_grads=True)
        for slot, gradient in zip(self.adam.gradients, gradients, strict=True):
            slot.copy_(gradient)
        return log_ratios.detach().cpu().double().numpy(), entropy.mean().item()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._params[0].device)

    def _distribution(self, inputs: np.ndarray, masks: Masks) -> Any:
        output = self._module(torch.from_numpy(inputs).to(like_policy(self._module)))
        allowed = None if masks is None else self._tensor(masks)
        return self._actions.distribution(output, len(inputs), allowed)
