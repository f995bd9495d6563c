"""Stable-Baselines3's policies, with continuous actions in units of their own range."""

from typing import Any

import torch
from stable_baselines3.common import policies
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch import Tensor

from torch_cvar.algorithms import SPREAD_STEP
from torch_cvar.policies import action_units, pulled_inside

_HOME = "torch_cvar.integrations.sb3"  # Saved models refer to the classes by this path.


class ScaledPolicy(policies.ActorCriticPolicy):
    """Stock policies start with a unit of noise around zero, even for an order of 0 to 3,200."""

    __module__ = _HOME

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        if not isinstance(self.action_dist, DiagGaussianDistribution):
            return super()._get_action_dist_from_latent(latent_pi)
        space: Any = self.action_space
        low, high = (
            torch.tensor(bound).flatten().to(latent_pi) for bound in (space.low, space.high)
        )
        centre, reach = action_units(low, high)
        log_std = SPREAD_STEP * self.log_std
        offsets = pulled_inside(self.action_net(latent_pi), log_std, low, high)
        return self.action_dist.proba_distribution(centre + reach * offsets, log_std + reach.log())


class ScaledCnnPolicy(ScaledPolicy, policies.ActorCriticCnnPolicy):
    __module__ = _HOME


class ScaledMultiInputPolicy(ScaledPolicy, policies.MultiInputActorCriticPolicy):
    __module__ = _HOME
