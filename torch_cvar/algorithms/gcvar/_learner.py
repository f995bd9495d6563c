"""The paper's update rule: sample episodes, step along the estimator, and project."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms._learner import Purpose, Report, seed_for, step_size
from torch_cvar.algorithms._objectives import criterion_of
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.gcvar._options import GCVaROptions
from torch_cvar.environments import Environments
from torch_cvar.losses import BatchStats, ConstrainedCVaRLoss, PolicyGradientLoss, RiskLoss
from torch_cvar.optim import L2Ball, ProjectedOptimizer, growing_batch_size, natural_gradient_
from torch_cvar.policies import (
    LinearSoftmaxPolicy,
    MLPSoftmaxPolicy,
    RunningScale,
    Standardizer,
    moments,
    trainable,
)
from torch_cvar.rollouts import Episodes, EpisodeSampler, Proposal, Request

_WARM_LR, _LINEAR_LR, _MOMENTUM = 0.05, 0.07, 0.8
_PILOT_EPISODES = 16
_BATCH_MARGIN = 1.05  # The next batch may be a little longer than the last.


@dataclass
class _Stage:
    """A stretch of the run: the warm start, an MLP's linear part, or the rest."""

    sampler: EpisodeSampler
    criterion: RiskLoss
    rule: str
    lr: float
    schedule: str
    radius: float

    def __post_init__(self) -> None:
        params = trainable(self.sampler.policy)
        momentum = _MOMENTUM if self.rule == "natural" else 0
        inner: torch.optim.Optimizer = torch.optim.Adam(params)
        if self.rule != "adam":
            inner = torch.optim.SGD(params, momentum=momentum, dampening=momentum)
        self.optimizer = ProjectedOptimizer(inner, L2Ball(self.radius))


class GCVaR:
    def __init__(
        self,
        options: GCVaROptions,
        sampler: EpisodeSampler,
        linear: EpisodeSampler,
        ranks: Ranks,
        proposal: Proposal | None,
        *,
        trained: bool,
    ) -> None:
        """`linear` plays the linear part of an `MLPSoftmaxPolicy`, or is `sampler` itself.

        A `trained` policy comes with its own input scaling.
        """
        self._options, self._ranks, self._proposal = options, ranks, proposal
        self.criterion, self._trained = criterion_of(options), trained
        self._neutral = PolicyGradientLoss(alpha=options.alpha, distributed=True)
        warm_lr = _WARM_LR if type(linear.policy) is LinearSoftmaxPolicy else options.lr
        self._stages = {
            "warm": _Stage(linear, self._neutral, "adam", warm_lr, "constant", options.radius),
            "main": _Stage(
                sampler,
                self.criterion,
                options.optimizer,
                options.lr,
                options.schedule,
                options.radius,
            ),
        }
        if options.linear_iterations:
            self._stages["linear"] = _Stage(
                linear, self.criterion, "natural", _LINEAR_LR, "linear", options.radius
            )

    def step(self, iteration: int, progress: float) -> Report:
        options, seed = self._options, seed_for(self._options.seed, Purpose.EPISODES, iteration)
        step = iteration - options.warm_start
        if step < 0:
            stage = self._stages["warm"]
            episodes = stage.sampler.sample(
                options.warm_start_episodes, seed, shard=self._ranks.shard
            )
            return self._update(stage, episodes, iteration, 0, self._standardize(iteration))
        count = options.episodes or 0
        if options.grow_batch:
            count = growing_batch_size(step + 1, count)
        stage, pilot_steps = self._stages["main"], self._standardize(iteration)
        if step < options.linear_iterations:
            stage, progress = self._stages["linear"], step / options.linear_iterations
        if options.alpha_start is not None:
            left = max(0, 1 - 2 * progress) * (step < (options.linear_iterations or step + 1))
            self.criterion.alpha = options.alpha + left * (options.alpha_start - options.alpha)
        if (proposal := self._proposal) is None:
            episodes = stage.sampler.sample(count, seed, shard=self._ranks.shard)
        else:
            if proposal.is_due(step):
                pilot_seed = seed_for(options.seed, Purpose.PILOT, iteration)
                pilot_steps += proposal.refit(stage.sampler, stage.criterion, pilot_seed)
            request = Request(count, seed, tilt=proposal.tilt, shard=self._ranks.shard)
            played = stage.sampler.player.play(request)
            episodes = played.episodes
            proposal.update(played.drawn())
        step -= options.linear_iterations * (stage is self._stages["main"])
        return self._update(stage, episodes, step, progress, pilot_steps)

    def steps_needed(self, last_steps: int) -> float:
        return _BATCH_MARGIN * last_steps

    def validation_seed(self, iteration: int) -> int:
        return seed_for(self._options.seed, Purpose.EVALUATION, iteration)

    def release_environments(self) -> int:
        return 0  # No episode is under way between iterations.

    def start_from_trained(self, env_steps: int) -> None:
        """It was told at the start whether the policy is trained."""

    def restore_exploration(self) -> None:
        """The policy keeps its noise."""

    def other_caps(self) -> list[float]:
        return []

    def tail_caps(self) -> None:
        """It trains for one tail."""

    def state_dict(self) -> dict[str, Any]:
        optimizers = {name: stage.optimizer.state_dict() for name, stage in self._stages.items()}
        state = {
            "optimizers": optimizers,
            "criterion": self.criterion.state_dict(),
            "tilt": self._proposal.state_dict() if self._proposal else 0.0,
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, stage in self._stages.items():
            stage.optimizer.load_state_dict(state["optimizers"][name])
        self.criterion.load_state_dict(state["criterion"])
        if self._proposal:
            self._proposal.load_state_dict(state["tilt"])

    def _update(
        self, stage: _Stage, episodes: Episodes, step: int, progress: float, pilot_steps: int
    ) -> Report:
        log_probs, log_weights = episodes.log_probs, episodes.log_weights
        loss = stage.criterion(log_probs, episodes.returns, log_weights=log_weights)
        returns, all_log_weights = stage.criterion.stats.batch()
        if self._options.entropy and stage is self._stages["main"]:
            # The entropy of an episode's actions is the mean of the "return" -log_prob.
            bonus = self._neutral(log_probs, -log_probs.detach(), log_weights=log_weights)
            loss = loss + self._options.entropy * (1 - progress) * bonus
        stage.optimizer.zero_grad()
        (loss / self._ranks.size).backward()
        grads, steps = _gradients(stage.sampler.policy), episodes.lengths.sum()
        fisher = [episodes.fisher() * steps] if stage.rule == "natural" else []
        self._ranks.sum_([*grads, *fisher, steps])
        norm = nn.utils.get_total_norm(grads)
        if not norm.isfinite():
            raise FloatingPointError("the gradient is not finite")
        if fisher:
            natural_gradient_(trainable(stage.sampler.policy)[0], fisher[0] / steps)
        lr = step_size(stage.lr, stage.schedule, step, progress)
        stage.optimizer.param_groups[0]["lr"] = lr
        stage.optimizer.step()
        stats = BatchStats(returns, self._options.alpha, all_log_weights).as_dict()
        scalars = {f"batch/{name}": value for name, value in stats.items()}
        scalars |= {"update/gradient_norm": norm.item(), "update/step_size": lr}
        weights = None if all_log_weights is None else all_log_weights.exp().cpu().numpy()
        return Report(int(steps) + pilot_steps, returns, scalars | self._adapted(stage), weights)

    def _adapted(self, stage: _Stage) -> dict[str, float]:
        scalars: dict[str, float] = {}
        if stage.criterion is self.criterion and self._proposal:
            scalars |= self._proposal.scalars()
        if stage.criterion is self.criterion and self._options.alpha_start is not None:
            scalars["update/alpha"] = self.criterion.alpha
        if isinstance(stage.criterion, ConstrainedCVaRLoss):
            scalars["update/multiplier"] = stage.criterion.multiplier
        return scalars

    def _standardize(self, iteration: int) -> int:
        """Before a network's first update, fit its input scaling to a few episodes."""
        options, sampler = self._options, self._stages["main"].sampler
        late = isinstance(sampler.policy, MLPSoftmaxPolicy)
        if (
            self._trained
            or not _standardizers(sampler.policy)
            or iteration != late * options.lead_in
        ):
            return 0
        with torch.no_grad():
            request = Request(_PILOT_EPISODES, seed_for(options.seed, Purpose.PILOT))
            inputs, steps = sampler.player.some_inputs(request)
        standardize(sampler.policy, inputs, sampler.envs)
        return steps


def standardize(policy: nn.Module, inputs: Tensor, envs: Environments) -> None:
    """Fit any input scaling that the policy has."""
    for layer in _standardizers(policy)[:1]:
        if isinstance(policy, MLPSoftmaxPolicy):
            layer.update(moments(inputs))
        else:
            scale = RunningScale(measured := layer.adaptive.cpu().numpy(), envs.encoder.images)
            scale.update(inputs.flatten(1).cpu().numpy(), 1)
            layer.set(np.where(measured, scale.shift_and_scale(), [[0], [1]]))


def _standardizers(policy: nn.Module) -> list[Standardizer]:
    return [layer for layer in policy.modules() if isinstance(layer, Standardizer)]


def _gradients(policy: nn.Module) -> list[Tensor]:
    """Every parameter's gradient, with zeros for a missing one, so that all ranks send the same."""
    for param in (params := trainable(policy)):
        if param.grad is None:
            param.grad = torch.zeros_like(param)
    return [param.grad for param in params if param.grad is not None]
