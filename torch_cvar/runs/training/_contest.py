"""The statistics of choosing a result. docs/algorithms.md explains them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cvar.algorithms import objective_value
from torch_cvar.evaluation import Dependence, Evaluation, joint_dependence
from torch_cvar.risk import unwarned, weighted_mean
from torch_cvar.runs._config import Config

ONE_SIDED_Z = 1.645  # At 5%, for a gain in the objective or for a limit.
_Z_OF_THE_BEST = 2.326  # At 1%, for a contender that was picked on the same episodes.
_Z_OF_MEAN = 2.576  # For a clearly higher mean.
_MEAN_WORTH = 0.05  # What a unit of mean is worth in units of the objective, where those are close.
STEADY_TAIL = 4  # With this many episodes in the tail, no single one decides a round.
_NEGLIGIBLE = 0.01  # Of the returns' standard deviation.
_RESAMPLES, _RESAMPLED_RETURNS = (100, 400), 2_000_000  # Long samples are resampled less often.


class Pool(NamedTuple):
    """All the validation episodes of one contender."""

    returns: Tensor
    log_weights: Tensor | None

    @classmethod
    def of(cls, results: Sequence[Evaluation]) -> "Pool":
        weights = torch.cat([torch.from_numpy(each.weights()) for each in results])
        weighted = any(each.log_weights is not None for each in results)
        return cls(
            torch.cat([each.returns for each in results]), weights.log() if weighted else None
        )

    @property
    def mean(self) -> float:
        return weighted_mean(*self).item()


def pooled(results: Sequence[Evaluation]) -> Evaluation:
    """Of different episodes, as one."""
    if len(results) == 1:
        return results[0]
    (returns, logs), costs = Pool.of(results), [each.cost_values() for each in results]
    with unwarned():
        result = Evaluation.of(returns, results[0].alpha, log_weights=logs)
    return result.with_costs({cost: torch.cat([each[cost] for each in costs]) for cost in costs[0]})


class Contest:
    """Compares contenders by a run's objective."""

    def __init__(self, config: Config) -> None:
        self._config = config

    def value(self, pool: Pool) -> float:
        return objective_value(self._config, *pool).item()

    def estimate(self, result: Evaluation) -> tuple[float, float]:
        """The value, and its standard error."""
        pool = Pool.of([result])
        return self.value(pool), self._resampled(pool, result.dependence)[0].std().item()

    def merit(self, pool: Pool) -> float:
        """The value, with a little for the mean."""
        return self._steady_value(pool) + _MEAN_WORTH * pool.mean

    def order(self, pools: Sequence[Pool], final_count: int) -> list[int]:
        """Their places, with the most promising first. The finalists will play `final_count`."""
        if (bound := self._config.bound) is None:
            return np.argsort([-self.merit(pool) for pool in pools], kind="stable").tolist()
        means = np.array([pool.mean for pool in pools])
        values = np.array([self.value(pool) for pool in pools])
        errors = np.array([self._resampled(pool)[0].std() for pool in pools]) + 1e-300
        later = errors * np.sqrt([len(pool.returns) / final_count for pool in pools])
        gaps = (values - bound - 2 * later) / np.hypot(errors, later)
        passing = torch.special.ndtr(torch.from_numpy(gaps)).numpy()
        # By the mean that each can be expected to bring. The safest stays in, in case none passes.
        merits = passing * (means - means.min() + 0.1 * np.ptp(means))
        merits[values.argmax()] = np.inf
        return np.argsort(-merits, kind="stable").tolist()

    def cautious_value(self, pool: Pool, worst: float) -> float:
        """With one more episode as bad as `worst`, as a short sample may have missed a disaster.

        Importance sampling seeks disasters out, so weighted episodes need no such allowance.
        """
        if pool.log_weights is None:
            pool = Pool(torch.cat([pool.returns, pool.returns.new_tensor([worst])]), None)
        return self.value(pool)

    def gain(self, result: Evaluation, other: Evaluation, cautious_gain: float) -> str | None:
        """Whether the "objective" or the "mean" is higher by more than chance, on shared episodes.

        A higher mean counts if the objective seems no lower, or else cannot be much lower.
        """
        ours, theirs = Pool.of([result]), Pool.of([other])
        blocks, z = (
            joint_dependence(result, other),
            _Z_OF_THE_BEST if result.schedule else ONE_SIDED_Z,
        )
        error, mean_error = (self._resampled(ours, blocks) - self._resampled(theirs, blocks)).std(1)
        gain, mean_gain = self.value(ours) - self.value(theirs), ours.mean - theirs.mean
        least = _NEGLIGIBLE * theirs.returns.std().item() + 1e-6 * abs(theirs.mean)
        if gain > max(z * error, least) and cautious_gain > 0:
            return "objective"
        higher = mean_gain > max(_Z_OF_MEAN * mean_error, least) and self._config.bound is None
        close = gain >= -ONE_SIDED_Z * error - 1e-9 * least
        affordable = min(gain - z * error, cautious_gain) > -2 * _MEAN_WORTH * mean_gain
        ahead = min(gain, cautious_gain) >= 0
        return "mean" if higher and (ahead or (close and affordable)) else None

    def _steady_value(self, pool: Pool) -> float:
        """With a wider tail where the pool is small, so that no one episode decides a round."""
        wider = min(STEADY_TAIL / len(pool.returns), 0.5) * (pool.log_weights is None)
        config = replace(self._config, alpha=max(self._config.alpha, wider))
        return objective_value(config, *pool).item()

    def _resampled(self, pool: Pool, blocks: Dependence | None = None) -> np.ndarray:
        """(2, resamples) of the value and the mean. Pools of one size get the same resamples."""
        count = len(pool.returns)
        random, times = np.random.default_rng(0), np.clip(_RESAMPLED_RETURNS // count, *_RESAMPLES)
        picks = torch.from_numpy(
            blocks.resampled(random, times)
            if blocks
            else random.integers(count, size=(times, count))
        )
        returns, logs = (
            pool.returns[picks],
            None if pool.log_weights is None else pool.log_weights[picks],
        )
        figures = objective_value(self._config, returns, logs), weighted_mean(returns, logs)[:, 0]
        return torch.stack(figures).numpy()
