"""Building a run's environment and policy from its configuration."""

from typing import Any

import gymnasium as gym
import torch
from torch import nn

from torch_cvar.interface import Environments, EnvSource
from torch_cvar.policies import (
    CONTEXT_SIZE,
    BudgetWaves,
    CappedPolicy,
    CategoricalPolicy,
    GaussianPolicy,
    LinearSoftmaxPolicy,
    MLPSoftmaxPolicy,
    Standardizer,
)
from torch_cvar.runs._config import Config
from torch_cvar.runs._errors import OptionError
from torch_cvar.sampling import EpisodeSampler

ENV_IDS = {
    "tetris": "CVaR/Tetris-v0",
    "betting": "CVaR/Betting-v0",
    "guarded-maze": "CVaR/GuardedMaze-v0",
}
CUSTOM = "custom"  # What a configuration says of an environment or policy passed from Python.


def env_arguments(config: Config, env: EnvSource | None) -> tuple[EnvSource, dict[str, Any]]:
    if env is None and config.env == CUSTOM:
        raise OptionError("this run's environment was made in Python: pass it again as env=")
    if env is not None and config.env != CUSTOM:
        return env, {}
    kwargs = config.env_kwargs | ({"features": config.features} if config.features else {})
    return ENV_IDS.get(config.env, config.env) if env is None else env, kwargs


def make_sampler(
    config: Config, env: EnvSource | None, policy: nn.Module, threads: int, **changes: Any
) -> EpisodeSampler:
    source, kwargs = env_arguments(config, env)
    names = "num_envs", "vectorization", "max_steps"
    options = {name: getattr(config, name) for name in names} | changes
    try:
        return EpisodeSampler(source, policy, threads, env_kwargs=kwargs, **options)
    except (gym.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
        if env is not None:
            raise
        raise OptionError(f"cannot use the environment {config.env!r}: {error}") from error


def describe(envs: Environments) -> dict[str, Any]:
    """All that a policy needs to know of its environment. A checkpoint keeps it."""
    space, actions = envs.encoder.space, envs.actions
    large = torch.from_numpy((space.low < -1) | (space.high > 1)).reshape(space.shape or (1,))
    shapes = {
        "per_action": bool(envs.encoder.per_action),
        "standardized": large.any(0) if envs.encoder.per_action else large.flatten(),
        "logits": sum(actions.sizes),
    }
    if actions.sizes:
        return shapes
    return shapes | {
        bound: torch.tensor(getattr(actions.space, bound)) for bound in ("low", "high")
    }


def make_policy(config: Config, shapes: dict[str, Any], custom: nn.Module | None) -> nn.Module:
    if (custom is None) == (config.policy == CUSTOM):
        raise OptionError(
            "a custom policy is a module of your own: pass it from Python as policy="
            if custom is None
            else f"this run has its own {config.policy} policy, so it takes no module"
        )
    size = len(shapes["standardized"])
    if config.algorithm == "capped-ppo":
        size += CONTEXT_SIZE + 2 * config.budget_waves
        actor = _actor(config, shapes, size) if custom is None else custom
        if config.budget_waves:
            actor = nn.Sequential(BudgetWaves(config.budget_waves), actor)
        return CappedPolicy(actor, shapes["standardized"])
    if custom is not None:
        return custom
    actor = _actor(config, shapes, size)
    if shapes["per_action"]:
        return actor
    return nn.Sequential(nn.Flatten(), Standardizer(shapes["standardized"]), actor)


def _actor(config: Config, shapes: dict[str, Any], size: int) -> nn.Module:
    hidden = config.hidden if config.policy == "mlp" else ()
    if shapes["per_action"]:
        return MLPSoftmaxPolicy(size, hidden) if hidden else LinearSoftmaxPolicy(size)
    if shapes["logits"]:
        return CategoricalPolicy(size, shapes["logits"], hidden)
    return GaussianPolicy(size, shapes["low"], shapes["high"], hidden)
