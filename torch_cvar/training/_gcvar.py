"""The paper's update rule: sample episodes, step along the estimator, and project."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.losses import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    MeanCVaRLoss,
    PolicyGradientLoss,
    RiskLoss,
    SpectralRiskLoss,
)
from torch_cvar.losses._stats import BatchStats
from torch_cvar.optim import L2Ball, ProjectedOptimizer, growing_batch_size, natural_gradient_
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy
from torch_cvar.policies._layers import Standardizer, moments
from torch_cvar.risk import Wang
from torch_cvar.sampling import Episodes, EpisodeSampler
from torch_cvar.sampling._autograd import trainable
from torch_cvar.training._config import Config
from torch_cvar.training._errors import OptionError
from torch_cvar.training._learner import Purpose, Report, gradients, seed_for, set_step_size
from torch_cvar.training._ranks import Ranks

_WARM_LR, _LINEAR_LR, _MOMENTUM = 0.05, 0.07, 0.8
_PILOT_EPISODES = 16


def _criterion(config: Config) -> RiskLoss:
    match config.objective:
        case "mean":
            return PolicyGradientLoss(alpha=config.alpha, distributed=True)
        case "mean-cvar":
            return MeanCVaRLoss(config.alpha, config.cvar_weight, distributed=True)
        case "wang":
            return SpectralRiskLoss(Wang(config.aversion), alpha=config.alpha, distributed=True)
        case "constrained":
            return ConstrainedCVaRLoss(config.alpha, config.bound or 0.0, distributed=True)
    return CVaRSurrogateLoss(config.alpha, distributed=True)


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
        if self.rule == "natural" and type(self.sampler.policy) is not LinearSoftmaxPolicy:
            raise OptionError("--optimizer natural needs --policy linear, over per-action features")
        momentum = _MOMENTUM if self.rule == "natural" else 0
        inner: torch.optim.Optimizer = torch.optim.Adam(params)
        if self.rule != "adam":
            inner = torch.optim.SGD(params, momentum=momentum, dampening=momentum)
        self.optimizer = ProjectedOptimizer(inner, L2Ball(self.radius))


class GCVaR:
    def __init__(
        self, config: Config, sampler: EpisodeSampler, linear: EpisodeSampler, ranks: Ranks
    ) -> None:
        """`linear` plays the linear part of an `MLPSoftmaxPolicy`, or is `sampler` itself."""
        if config.linear_iterations and linear is sampler:
            raise OptionError("--linear-iterations needs an environment with per-action features")
        self._config, self._ranks, self._tilt = config, ranks, config.tilt or 0.0
        self.criterion = _criterion(config)
        self._neutral = PolicyGradientLoss(alpha=config.alpha, distributed=True)
        warm_lr = _WARM_LR if type(linear.policy) is LinearSoftmaxPolicy else config.lr
        self._stages = {
            "warm": _Stage(linear, self._neutral, "adam", warm_lr, "constant", config.radius),
            "main": _Stage(
                sampler, self.criterion, config.optimizer, config.lr, config.schedule, config.radius
            ),
        }
        if config.linear_iterations:
            self._stages["linear"] = _Stage(
                linear, self.criterion, "natural", _LINEAR_LR, "linear", config.radius
            )

    def step(self, iteration: int, progress: float) -> Report:
        config, seed = self._config, seed_for(self._config, Purpose.EPISODES, iteration)
        step = iteration - config.warm_start
        if step < 0:
            stage = self._stages["warm"]
            episodes = stage.sampler.sample(
                config.warm_start_episodes, seed, shard=self._ranks.shard
            )
            return self._update(stage, episodes, iteration, 0, self._standardize(iteration))
        count = (
            growing_batch_size(step + 1, config.episodes) if config.grow_batch else config.episodes
        )
        stage, pilot_steps = self._stages["main"], self._standardize(iteration)
        if step < config.linear_iterations:
            stage, progress = self._stages["linear"], step / config.linear_iterations
        if config.alpha_start is not None:
            left = max(0, 1 - 2 * progress) * (step < (config.linear_iterations or step + 1))
            self.criterion.alpha = config.alpha + left * (config.alpha_start - config.alpha)
        if config.importance_sampling and config.tilt is None and step % config.refit_every == 0:
            pilot_steps += self._refit(stage, iteration)
        tilt = self._tilt if config.importance_sampling else None
        episodes = stage.sampler.sample(count, seed, tilt=tilt, shard=self._ranks.shard)
        step -= config.linear_iterations * (stage is self._stages["main"])
        return self._update(stage, episodes, step, progress, pilot_steps)

    def state_dict(self) -> dict[str, Any]:
        optimizers = {name: stage.optimizer.state_dict() for name, stage in self._stages.items()}
        return {
            "optimizers": optimizers,
            "criterion": self.criterion.state_dict(),
            "tilt": self._tilt,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, stage in self._stages.items():
            stage.optimizer.load_state_dict(state["optimizers"][name])
        self.criterion.load_state_dict(state["criterion"])
        self._tilt = state["tilt"]

    def _update(
        self, stage: _Stage, episodes: Episodes, step: int, progress: float, pilot_steps: int
    ) -> Report:
        log_probs, log_weights = episodes.log_probs, episodes.log_weights
        loss = stage.criterion(log_probs, episodes.returns, log_weights=log_weights)
        assert stage.criterion._last.arguments is not None
        returns, _, all_log_weights = stage.criterion._last.arguments
        if self._config.entropy and stage is self._stages["main"]:
            # The entropy of an episode's actions is the mean of the "return" -log_prob.
            bonus = self._neutral(log_probs, -log_probs.detach(), log_weights=log_weights)
            loss = loss + self._config.entropy * (1 - progress) * bonus
        stage.optimizer.zero_grad()
        (loss / self._ranks.size).backward()
        grads, steps = gradients(stage.optimizer), episodes.lengths.sum()
        fisher = [episodes.fisher() * steps] if stage.rule == "natural" else []
        self._ranks.sum_([*grads, *fisher, steps])
        norm = nn.utils.get_total_norm(grads)
        if not norm.isfinite():
            raise FloatingPointError("the gradient is not finite")
        if fisher:
            natural_gradient_(trainable(stage.sampler.policy)[0], fisher[0] / steps)
        lr = set_step_size(stage.optimizer, stage.lr, stage.schedule, step, progress)
        stage.optimizer.step()
        stats = BatchStats(returns, self._config.alpha, all_log_weights).as_dict()
        scalars = {f"batch/{name}": value for name, value in stats.items()}
        scalars |= {"update/gradient_norm": norm.item(), "update/step_size": lr}
        return Report(int(steps) + pilot_steps, returns, scalars | self._settings(stage))

    def _settings(self, stage: _Stage) -> dict[str, float]:
        scalars = {}
        if stage.criterion is self.criterion and self._config.importance_sampling:
            scalars["update/tilt"] = self._tilt
        if stage.criterion is self.criterion and self._config.alpha_start is not None:
            scalars["update/alpha"] = self.criterion.alpha
        if isinstance(stage.criterion, ConstrainedCVaRLoss):
            scalars["update/multiplier"] = stage.criterion.multiplier
        return scalars

    def _refit(self, stage: _Stage, iteration: int) -> int:
        """Every rank fits the same episodes, and so finds the same tilt."""
        seed = seed_for(self._config, Purpose.PILOT, iteration)
        self._tilt, episodes = stage.sampler._fit_tilt(
            stage.criterion, self._config.refit_episodes, seed, self._tilt
        )
        return int(episodes.lengths.sum())

    def _standardize(self, iteration: int) -> int:
        """Before a network's first update, fit its input scaling to a few episodes."""
        config, sampler = self._config, self._stages["main"].sampler
        late = isinstance(sampler.policy, MLPSoftmaxPolicy)
        layers = [layer for layer in sampler.policy.modules() if isinstance(layer, Standardizer)]
        if not layers or iteration != late * (config.warm_start + config.linear_iterations):
            return 0
        inputs, steps = sampler._some_inputs(_PILOT_EPISODES, seed_for(config, Purpose.PILOT))
        rows: Tensor = inputs if late else inputs.flatten(1)
        layers[0].update(moments(rows))
        return steps
