"""Which conditions make up the tail, and whether they matter at all."""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from torch_cvar.environments import Conditions

_FEWEST, _FALSE_EFFECT, _WORST = 300, 0.02, 0.05


def tail_shares(returns: np.ndarray, weights: np.ndarray, var: float, alpha: float) -> Any:
    """Each episode's share of the tail. Those that tie with the VaR share what is left."""
    under, at = weights * (returns < var), weights * (returns == var)
    shares = under + at / at.sum() * max(alpha * len(returns) - under.sum(), 0)
    return shares / shares.sum()


def _parts(values: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, tuple[int, ...], Any]]:
    for name, array in values.items():
        for index in np.ndindex(array.shape[1:]):
            yield name, name + (str(list(index)) if index else ""), index, array[:, *index]


def tail_rows(
    conditions: Conditions,
    draws: np.ndarray,
    returns: np.ndarray,
    weights: np.ndarray,
    var: float,
    alpha: float,
) -> list[dict[str, Any]]:
    shares, rows = tail_shares(returns, weights, var, alpha), []
    for name, label, index, values in _parts(conditions.values(draws)):
        if name not in conditions.choices:
            usual, tail = (
                float(np.quantile(values, 0.5, weights=each, method="inverted_cdf"))
                for each in (weights, shares)
            )
            rows.append({"condition": label, "figure": "median", "all": usual, "tail": tail})
            continue
        probs = np.array(conditions.declared[name]["probs"])[index]
        for outcome, chance in enumerate(probs.tolist()) if probs.ndim else [(1, float(probs))]:
            figures = {"all": chance, "tail": float(shares @ (values == outcome))}
            rows.append({"condition": f"{label} = {outcome}", "figure": "share"} | figures)
    return rows


def seem_idle(conditions: Conditions, draws: np.ndarray, returns: np.ndarray) -> bool:
    """Whether no part of a draw correlates with the return's rank, or with being in the tail."""
    if len(returns) < _FEWEST:
        return False
    normals, picks = np.split(draws, [conditions.normals], axis=1)
    outcomes = picks[..., None] == np.arange(conditions.chances.shape[1])
    causes = np.hstack([normals, np.abs(normals), outcomes.reshape(len(draws), -1)])
    ranks = np.searchsorted(np.sort(returns), returns) / len(returns)
    effects = np.c_[ranks, ranks < _WORST]
    causes, effects = ((part - part.mean(0)) / (part.std(0) + 1e-300) for part in (causes, effects))
    scores = causes.T @ effects / math.sqrt(len(returns))
    return bool(np.abs(scores).max() < -NormalDist().inv_cdf(_FALSE_EFFECT / 2 / scores.size))
