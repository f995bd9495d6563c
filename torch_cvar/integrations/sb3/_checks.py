"""What Stable-Baselines3 would let pass, to give a wrong result later."""

from typing import Any

import numpy as np
from gymnasium import spaces

from torch_cvar.interface import leaves

MASKS = (
    "The environment offers action masks, which CVaRPPO ignores as PPO does, so it will try "
    "illegal actions. torch_cvar.train obeys masks."
)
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
            "minibatch would blow up those that hold no step of the tail"
        )


def check_spaces(observation_space: Any, action_space: Any) -> None:
    for kind, space in ("observation", observation_space), ("action", action_space):
        for _, part in leaves(space):
            if isinstance(part, spaces.Discrete | spaces.MultiDiscrete) and np.any(part.start):
                raise ValueError(
                    f"Stable-Baselines3 counts from 0, but the {kind} space {part} has another "
                    f"start. Shift it with gymnasium.wrappers.Transform{kind.title()}, or use "
                    "torch_cvar.train"
                )


def offers_masks(env: Any, infos: list[dict[str, Any]]) -> bool:
    in_observation = "action_mask" in getattr(env.observation_space, "spaces", ())
    return in_observation or "action_mask" in infos[0] or env.has_attr("action_masks")
