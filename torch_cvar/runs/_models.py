"""Building a run's policy from its configuration and its environment's shapes."""

from functools import partial
from typing import Any

import torch
from torch import nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms import setup_of
from torch_cvar.environments import Environments, Spaces
from torch_cvar.policies import (
    LAGS,
    CategoricalPolicy,
    GaussianPolicy,
    ImageFeatures,
    LinearSoftmaxPolicy,
    Memory,
    MixedPolicy,
    MLPSoftmaxPolicy,
)
from torch_cvar.runs._config import Config
from torch_cvar.runs._sources import CUSTOM


def describe(envs: Environments, config: Config) -> dict[str, Any]:
    """All that a policy needs to know of its environment. A checkpoint keeps it."""
    encoder, actions = envs.encoder, envs.actions
    if config.action_features and not encoder.has_rows:
        raise OptionError("--action-features needs a Box with a row for each Discrete action")
    asked = config.action_features or config.optimizer == "natural" or config.linear_iterations
    per_action = encoder.per_action or bool(asked and encoder.has_rows)
    measured = torch.from_numpy(encoder.measured)
    shapes = {
        "per_action": per_action,
        "standardized": measured[: encoder.shape[1]] if per_action else measured,
        "logits": sum(actions.sizes),
        "tanh": False,  # Format 2 had tanh layers in capped-ppo's networks of continuous actions.
        "images": [] if per_action else [tuple(image) for image in encoder.images],
        "layout": layout_of(envs),
        "costs": list(config.limits or ()),
    }
    return shapes | action_bounds(envs)


def action_bounds(envs: Environments) -> dict[str, torch.Tensor]:
    low, high = envs.actions.low, envs.actions.high
    return {"low": torch.tensor(low), "high": torch.tensor(high)} if low.size else {}


def layout_of(envs: Environments) -> dict[str, Any]:
    spaces = Spaces.of(envs.encoder, envs.actions)
    return {"observation": spaces.observation, "action": spaces.action}


def trained_spaces(config: Config, shapes: dict[str, Any]) -> Spaces:
    """A module of the user's own decides for itself which sizes it takes."""
    bounds: Any = [
        shapes[end].flatten().tolist() if end in shapes else [] for end in ("low", "high")
    ]
    inputs, continuous = len(shapes["standardized"]), {"continuous actions": len(bounds[0])}
    sizes = {"inputs": inputs} | continuous | {"discrete actions": shapes["logits"]}
    if shapes["per_action"]:
        sizes = {"features for each action": inputs} | continuous
    parts = ((shapes["layout"] or {}).get(kind) for kind in ("observation", "action"))
    return Spaces(next(parts), next(parts), bounds, {} if config.policy == CUSTOM else sizes)


def make_policy(config: Config, shapes: dict[str, Any], custom: nn.Module | None) -> nn.Module:
    if (custom is None) == (config.policy == CUSTOM):
        raise OptionError(
            "a custom policy is a module of your own: pass it from Python as policy="
            if custom is None
            else f"this run has its own {config.policy} policy, so it takes no module"
        )
    network = partial(_network, config, shapes)
    return setup_of(config.algorithm).make_policy(config, shapes, custom, network)


def _network(
    config: Config, shapes: dict[str, Any], size: int, wide: bool, memory: Memory | None = None
) -> nn.Module:
    """`wide` starts continuous actions with the wider noise that PPO needs."""
    hidden = config.hidden if config.policy == "mlp" else ()
    if shapes["per_action"]:
        return MLPSoftmaxPolicy(size, hidden) if hidden else LinearSoftmaxPolicy(size)
    if shapes["images"] and hidden:
        images, frames = (memory.images, 1 + LAGS) if memory else (shapes["images"], 1)
        features = ImageFeatures(size, images, frames)
        return nn.Sequential(features, _head(shapes, features.outputs, hidden, wide))
    return _head(shapes, size, hidden, wide)


def _head(shapes: dict[str, Any], size: int, hidden: tuple[int, ...], wide: bool) -> nn.Module:
    if "low" not in shapes:
        return CategoricalPolicy(size, shapes["logits"], hidden)
    values = GaussianPolicy(size, shapes["low"], shapes["high"], hidden)
    if wide:
        values.widen_for_ppo(tanh=shapes["tanh"])
    if not shapes["logits"]:
        return values
    return MixedPolicy(CategoricalPolicy(size, shapes["logits"], hidden), values)
