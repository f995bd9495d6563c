"""From the options of `gcvar` to its policy and its learner."""

from typing import Any

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms._demonstrations import Demonstrations
from torch_cvar.algorithms._learner import Learner, LearnerParts
from torch_cvar.algorithms.gcvar._learner import GCVaR, standardize
from torch_cvar.algorithms.gcvar._options import GCVaROptions
from torch_cvar.environments import Environments
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy, Standardizer
from torch_cvar.rollouts import EpisodeSampler


def make_policy(
    options: GCVaROptions, shapes: dict[str, Any], custom: nn.Module | None, network: Any
) -> nn.Module:
    if custom is not None:
        return custom
    actor = network(len(shapes["standardized"]), wide=False)
    if shapes["per_action"]:
        return actor
    return nn.Sequential(nn.Flatten(), Standardizer(shapes["standardized"]), actor)


def fit_scaling(
    options: GCVaROptions, policy: nn.Module, shown: Demonstrations, envs: Environments
) -> None:
    legal_rows = isinstance(policy, MLPSoftmaxPolicy) and shown.masks is not None
    inputs = shown.encoded[shown.masks] if legal_rows else shown.encoded
    standardize(policy, torch.from_numpy(inputs), envs)


def make_learner(options: GCVaROptions, parts: LearnerParts) -> tuple[Learner, EpisodeSampler]:
    policy, built_in = parts.policy, options.policy != "custom"
    if built_in and all(param.is_cpu for param in policy.parameters()):
        policy.double()  # So that the order of a sum over ranks changes no game.
    sampler = linear = parts.sampler_of(parts.envs, policy)
    if built_in and isinstance(policy, MLPSoftmaxPolicy):
        linear = parts.sampler_of(parts.envs, policy.linear_part())
    if options.linear_iterations and linear is sampler:
        raise OptionError("--linear-iterations needs an environment with per-action features")
    if options.optimizer == "natural" and type(sampler.policy) is not LinearSoftmaxPolicy:
        raise OptionError("--optimizer natural needs --policy linear, over per-action features")
    parts.check_copies(options, sampler)
    proposal = parts.proposal(options, sampler)
    return GCVaR(options, sampler, linear, parts.ranks, proposal, trained=parts.trained), sampler
