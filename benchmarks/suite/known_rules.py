"""The rules that runs start from. Each maps a batch of observations to a batch of actions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

import generated
from games import FishingGames, Table
from tasks import TASKS, Task

Rule = Callable[[np.ndarray], np.ndarray]


def base_stock(seen: np.ndarray) -> np.ndarray:
    """Each stage orders up to a level of its echelon stock, which runs down toward the end."""
    backlog, stock, days_left = seen[:, 1:2], seen[:, 2:5], 30 - seen[:, 13:14]
    in_transit = np.c_[seen[:, 5:9].sum(1), seen[:, 9:13].sum(1), np.zeros(len(seen))]
    echelons = (stock + in_transit).cumsum(1) - backlog
    levels = np.minimum([117, 220, 238], 20 * days_left + np.array([20, 0, 0]))
    return np.maximum(levels - echelons, 0) * (days_left > [4, 8, 8])


class Escapement:
    """Fishing's best mean: catch all the stock over a level, and at the last step all of it."""

    def __init__(self) -> None:
        self._step = 0

    def reset(self) -> None:
        self._step = 0

    def __call__(self, seen: np.ndarray) -> np.ndarray:
        self._step += 1
        level = 0.525 if self._step < FishingGames.horizon else 0
        return np.maximum(seen + 1 - level, 0) - 1


def delta_hedge(seen: np.ndarray) -> np.ndarray:
    """Black and Scholes's."""
    spread = 0.2 * np.sqrt(seen[:, 1:2])
    return ndtr(seen[:, :1] / spread + spread / 2)


class BestMean:
    """A table's policy with the best mean. It depends on the step, so it counts its calls."""

    def __init__(self, table: Table) -> None:
        self._table, self._actions, self._step = table, table.problem.best_mean_policy()[0], 0

    def reset(self) -> None:
        self._step = 0

    def __call__(self, seen: np.ndarray) -> np.ndarray:
        table, states = self._table, seen
        if table.features is not None:
            states = np.abs(seen[:, None] - table.features).sum(2).argmin(1)
        actions, self._step = self._actions[self._step, states], self._step + 1
        return actions[:, None] / (table.problem.actions - 1) if table.continuous else actions


def rule_for(task: Task) -> Any:
    if "family" in task.kwargs:
        return BestMean(generated.instance(task.kwargs["family"], task.kwargs["number"]).table)
    rules = {"inventory": base_stock, "fishing": Escapement(), "hedging": delta_hedge}
    for name, rule in rules.items():
        if TASKS[name].env == task.env:
            return rule
    raise SystemExit(f"{task.env} has no rule. Generated tasks have, and {', '.join(rules)}")
