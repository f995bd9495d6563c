"""Checks for settings that Stable-Baselines3 accepts, but that would give a wrong result."""

from typing import Any

import numpy as np
from gymnasium import spaces

from torch_cvar.environments import REWARD_SCALING, leaves
from torch_cvar.rollouts import LONGEST_EPISODE

NO_EPISODE = (
    "An episode has not ended, after 5,000 steps or a whole learn() call. The CVaR is that of "
    "whole episodes: if yours never end, wrap the environment in TimeLimit."
)


def check_objective(gamma: float, normalize_advantage: bool) -> None:
    if gamma != 1:
        raise ValueError(
            "CVaRPPO takes the risk of undiscounted returns, so gamma must be 1. To start from a "
            "stock PPO model, use CVaRPPO.from_ppo"
        )
    if normalize_advantage:
        raise ValueError(
            "CVaRPPO scales the advantages itself. Leave normalize_advantage off: scaling each "
            "minibatch would amplify those that hold no step of the tail"
        )


def check_value_options(options: dict[str, Any]) -> None:
    """PPO's value network is still built, but the advantages come from a critic of our own."""
    layers = (options.get("policy_kwargs") or {}).get("net_arch")
    changed = {
        "vf_coef": options.get("vf_coef", 0.5) != 0.5,
        "clip_range_vf": options.get("clip_range_vf") is not None,
        'net_arch["vf"]': isinstance(layers, dict) and bool(layers.get("vf")),
    }
    if names := [name for name, differs in changed.items() if differs]:
        raise ValueError(
            f"{' and '.join(names)} would have no effect: CVaRPPO's critic is a network of its "
            "own, and PPO's value network goes unused. Leave that out"
        )


def check_normalization(source: Any, target: Any) -> None:
    """A policy that `target` takes from `source` must see observations scaled as they were."""
    before, now = source.get_vec_normalize_env(), target.get_vec_normalize_env()
    if before is not None and now is None:
        raise ValueError("the model was trained under VecNormalize: pass that same environment")
    # A file holds no statistics. It only shows whether there was such a wrapper.
    wrapped = source._last_original_obs is not None  # noqa: SLF001
    if before is not None:
        alike = _statistics(before) == _statistics(now)
    elif wrapped:
        alike = now is not None and all(count >= 1 for count, *_ in _statistics(now))
    else:
        alike = now is None or not now.norm_obs or not source.num_timesteps
    if not alike:
        raise ValueError(
            "the model was trained under VecNormalize, and env lacks those statistics, so the "
            "policy would see other inputs. Pass VecNormalize.load(path, env) as env, or a "
            "VecNormalize with norm_obs=False if training had that"
            if wrapped or before is not None
            else "the model was trained without VecNormalize, so env's scaled observations would "
            "mislead it. Pass norm_obs=False"
        )


def _statistics(normalizer: Any) -> list[Any]:
    kept = normalizer.obs_rms if normalizer.norm_obs else {}
    parts = kept.values() if isinstance(kept, dict) else [kept]
    return [(part.count, part.mean.tolist(), part.var.tolist()) for part in parts]


def check_spaces(observation_space: Any, action_space: Any) -> None:
    for kind, space in ("observation", observation_space), ("action", action_space):
        for _, part in leaves(space):
            if isinstance(part, spaces.Discrete | spaces.MultiDiscrete) and np.any(part.start):
                raise ValueError(
                    f"Stable-Baselines3 counts from 0, but the {kind} space {part} has another "
                    f"start. Shift it with gymnasium.wrappers.Transform{kind.title()}, or use "
                    "torch_cvar.train"
                )


def check_environment(env: Any) -> None:
    _refuse_masks("action_mask" in getattr(env.observation_space, "spaces", ()))
    _refuse_masks(env.has_attr("action_masks"))
    check_infos(env.unwrapped.reset_infos)
    if env.has_attr("return_rms") and env.has_attr("update_running_mean"):
        raise ValueError(REWARD_SCALING)


def check_infos(infos: list[dict[str, Any]]) -> None:
    _refuse_masks(any("action_mask" in info for info in infos))


def _refuse_masks(offered: bool) -> None:
    if offered:
        raise ValueError(
            "the environment offers action masks, which CVaRPPO cannot obey, so it would take "
            "illegal actions. Use torch_cvar.train, which obeys them. If every action is safe to "
            "take, remove the masks from the environment"
        )


def check_lengths(longest: int) -> None:
    if longest >= LONGEST_EPISODE:
        raise ValueError(
            f"an episode had not ended after {LONGEST_EPISODE:,} steps, and the CVaR is that of "
            "whole episodes. Wrap the environment in TimeLimit"
        )
