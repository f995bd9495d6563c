"""The best CVaR that any policy can reach, where it can be computed."""

from typing import Any

import numpy as np

from cvar_envs.betting_optimum import betting_optimum
from tasks import Task

_BUDGETS = 400  # Whole numbers on each side of zero. Past them the shortfall is linear, or nil.


def tabular_optimum(model: Any, starts: np.ndarray, horizon: int, alpha: float) -> float:
    """By backward induction over (state, cap less the return so far), for whole-number rewards.

    `model[state][action]` lists (probability, next state, reward, ended), as toy-text's `P` does.
    """
    budgets = np.arange(-_BUDGETS, _BUDGETS + 1)
    states, actions = len(model), len(model[0])
    outcomes = np.zeros(
        (states, actions, max(len(o) for s in model.values() for o in s.values()), 4)
    )
    for state, action in np.ndindex(states, actions):
        outcomes[state, action, : len(model[state][action])] = model[state][action]
    chances, (nexts, rewards, ends) = (
        outcomes[..., :1],
        np.moveaxis(outcomes[..., 1:], -1, 0).astype(int),
    )
    nexts = np.where(ends, states, nexts)[..., None]  # One more state stands for the end.
    left = budgets - rewards[..., None]
    at, beyond = left.clip(-_BUDGETS, _BUDGETS) + _BUDGETS, np.maximum(left - _BUDGETS, 0)
    values = np.tile(np.minimum(-budgets, 0.0), (states + 1, 1))
    for _ in range(horizon):
        values[:-1] = (chances * (values[nexts, at] - beyond)).sum(2).max(1)
    return float((budgets + starts @ values[:-1] / alpha).max())


def optimum(task: Task) -> float | None:
    if task.env == "CVaR/Betting-v0":
        return betting_optimum(task.alpha).cvar
    env: Any = task.make()
    if not hasattr(inner := env.unwrapped, "initial_state_distrib"):
        return None
    return tabular_optimum(
        inner.P, inner.initial_state_distrib, env.spec.max_episode_steps, task.alpha
    )
