"""Stable-Baselines3's policies, with continuous actions in units of their own range."""

from typing import Any

import torch
from stable_baselines3.common import policies
from stable_baselines3.common.distributions import (
    DiagGaussianDistribution,
    StateDependentNoiseDistribution,
)
from torch import Tensor

from torch_cvar.policies import action_units, pulled_inside

_HOME = "torch_cvar.integrations.sb3"  # Saved models refer to the classes by this path.
_LOG_STD_UNIT = 5.0  # It makes the noise learn faster. Saved models depend on it.


class _ScaledNoise(StateDependentNoiseDistribution):
    unit: Tensor

    def get_std(self, log_std: Tensor) -> Tensor:
        return super().get_std(log_std) * self.unit.to(log_std)


class ScaledPolicy(policies.ActorCriticPolicy):
    """Stock policies start with a unit of noise around zero, even for an order of 0 to 3,200.

    A given `log_std_init` is in the action's own units, as in PPO. `scale_sde` is false for models
    saved before format 3, whose actions under gSDE were not scaled.
    """

    __module__ = _HOME

    def __init__(
        self, *args: Any, log_std_init: float | None = None, scale_sde: bool = False, **kwargs: Any
    ) -> None:
        self._given = {"log_std_init": log_std_init, "scale_sde": scale_sde}
        kwargs["log_std_init"] = log_std_init or 0.0
        super().__init__(*args, **kwargs)

    def noise_std(self) -> Tensor:
        """Internal: in the action's units. Under gSDE, there is one for each latent feature."""
        if isinstance(self.action_dist, StateDependentNoiseDistribution):
            return self.action_dist.get_std(self.log_std)
        return (_LOG_STD_UNIT * self.log_std).exp() * action_units(*self._bounds(self.log_std))[1]

    def _bounds(self, like: Tensor) -> list[Tensor]:
        space: Any = self.action_space
        return [torch.tensor(bound).flatten().to(like) for bound in (space.low, space.high)]

    def _build(self, lr_schedule: Any) -> None:
        given = self._given["log_std_init"]
        if self.use_sde and self._given["scale_sde"] and not self.squash_output:
            reach = action_units(*self._bounds(torch.zeros(1)))[1]
            self.action_dist = _ScaledNoise(len(reach), **self.dist_kwargs or {})
            self.action_dist.unit = reach if given is None else torch.ones(1)
        super()._build(lr_schedule)
        if given is not None and isinstance(self.action_dist, DiagGaussianDistribution):
            reach = action_units(*self._bounds(self.log_std))[1]
            self.log_std.data.copy_((given - reach.log()) / _LOG_STD_UNIT)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._given

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        if not isinstance(self.action_dist, DiagGaussianDistribution | _ScaledNoise):
            return super()._get_action_dist_from_latent(latent_pi)
        low, high = self._bounds(latent_pi)
        (centre, reach), offsets = action_units(low, high), self.action_net(latent_pi)
        if isinstance(self.action_dist, _ScaledNoise):
            return self.action_dist.proba_distribution(
                centre + reach * offsets, self.log_std, latent_pi
            )
        log_std = _LOG_STD_UNIT * self.log_std
        offsets = pulled_inside(offsets, log_std, (low - centre) / reach, (high - centre) / reach)
        return self.action_dist.proba_distribution(centre + reach * offsets, log_std + reach.log())


class ScaledCnnPolicy(ScaledPolicy, policies.ActorCriticCnnPolicy):
    __module__ = _HOME


class ScaledMultiInputPolicy(ScaledPolicy, policies.MultiInputActorCriticPolicy):
    __module__ = _HOME
