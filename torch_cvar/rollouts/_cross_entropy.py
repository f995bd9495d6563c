"""Fitting the proposal of conditions to the tail, by the cross-entropy method.

After Greenberg et al., "Efficient Risk-Averse Reinforcement Learning" (2022). An episode counts by
how far it falls short, which is its part in the CVaR.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_cvar._costs import Cost
from torch_cvar.environments import Conditions
from torch_cvar.risk import quantile, silent

_ELITE, _FEWEST = 0.05, 10  # While the true tail holds fewer episodes, the fit is to these.
_DOUBT = 4.0  # A shift within two standard errors is taken for noise.
_PRIOR_EPISODES = 3.0  # The weight of the true probabilities, beside the tail's episodes.


class DrawnEpisodes(NamedTuple):
    """Episodes of conditions. They may come from several proposals."""

    draws: np.ndarray
    returns: np.ndarray
    log_weights: np.ndarray
    costs: np.ndarray  # A column for each.

    @classmethod
    def joined(cls, parts: "list[DrawnEpisodes]") -> "DrawnEpisodes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _importance(returns: np.ndarray, log_weights: np.ndarray, alpha: float) -> np.ndarray:
    """Each episode's share of the fit."""
    var = quantile(torch.from_numpy(returns), alpha, torch.from_numpy(log_weights), silent).item()
    rank = min(len(returns), max(_FEWEST, int(_ELITE * len(returns)))) - 1
    threshold = max(var, np.partition(returns, rank)[rank])
    counted = returns < threshold if returns.min() < threshold else returns == threshold
    depths = np.where(returns < threshold, threshold - returns, counted)
    shares = depths * np.exp(np.minimum(log_weights - log_weights[counted].max(), 0))
    return shares / shares.sum()


def fitted_tilt(
    conditions: Conditions, drawn: DrawnEpisodes, alpha: float, costs: Sequence[Cost] = ()
) -> np.ndarray:
    """Weighted maximum likelihood, drawn toward the true distribution where the data are few.

    The tail of each cost with a limit counts as much as that of the return.
    """
    columns = zip(costs, drawn.costs.T, strict=False)
    tails = [(-values, cost.alpha or alpha) for cost, values in columns if cost.limit is not None]
    tails.append((drawn.returns, alpha))
    shares = np.mean([_importance(values, drawn.log_weights, tail) for values, tail in tails], 0)
    count = 1 / (shares @ shares)
    normals, picks = np.split(drawn.draws, [conditions.normals], axis=1)
    shifts = _beyond_noise(shares @ normals, 1 / count)
    # Never narrower than the truth: the weights would then grow toward the far tail.
    excess = _beyond_noise(np.maximum(shares @ (normals - shifts) ** 2 - 1, 0), 2 / count)
    true = conditions.chances
    seen = np.tensordot(shares, picks[..., None] == np.arange(true.shape[1]), 1)
    chances = (count * seen + _PRIOR_EPISODES * true) / (count + _PRIOR_EPISODES)
    return conditions.tilt_of(shifts, np.sqrt(1 + excess), chances)


def _beyond_noise(estimates: np.ndarray, variance: float) -> np.ndarray:
    return estimates * np.maximum(0, 1 - _DOUBT * variance / (estimates**2 + 1e-300))
