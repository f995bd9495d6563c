"""How much neighbouring episodes depend on each other. docs/recorded-data.md has the method."""

import math
from typing import NamedTuple

import numpy as np

_BLOCK_FACTOR = 1.5
_FEWEST_BLOCKS = 6
_ROUNDING = 1e-12
_CLEAR_SCORE = 4.0  # Independent returns pass it in about one sample of 10,000.


class Dependence(NamedTuple):
    """Of episodes in time order.

    Attributes:
        scenarios: How many there are.
        repeats: The episodes of each, which follow each other.
        independent_scenarios: How many independent ones they are worth.
        inflation: How many episodes are worth one independent one.
        tail_inflation: The same, for the share of episodes that are in the tail.
        reach: Over how many scenarios the dependence extends.
    """

    scenarios: int
    repeats: int
    independent_scenarios: float
    inflation: float
    tail_inflation: float
    reach: float

    @classmethod
    def of(cls, returns: np.ndarray, weights: np.ndarray, var: float, repeats: int) -> "Dependence":
        """Ranks decide whether there is an interval at all. If the tail did, only the samples that
        missed their worst cluster would get one.
        """
        ranks, in_tail = _ranks(returns), weights * (returns <= var)
        means = ranks.reshape(-1, repeats).mean(1)
        inflations = _inflation(ranks, repeats), _inflation(in_tail, repeats)
        found = cls(len(means), repeats, len(means) / _correlation(means).time, *inflations, 1)
        sizes = _ranks(np.abs(returns - np.median(returns)))  # They show clustered volatility.
        return found.allowing_for(ranks, sizes, weights * np.minimum(returns - var, 0))

    @property
    def block(self) -> int:
        """The scenarios in a block. Short blocks miss some dependence, and long ones are few."""
        length = _BLOCK_FACTOR * self.reach ** (2 / 3) * self.scenarios ** (1 / 3)
        return max(min(round(length), self.scenarios // _FEWEST_BLOCKS), 1)

    def allowing_for(self, *series: np.ndarray) -> "Dependence":
        """With the longest reach of any of these, which have a value for each episode."""
        reaches = (_correlation(each.reshape(-1, self.repeats).mean(1)).reach for each in series)
        return self._replace(reach=max(self.reach, *reaches))

    def block_means(self, series: np.ndarray) -> np.ndarray:
        """Of the block that starts at each scenario. The last ones wrap round to the first."""
        means, block = series.reshape(-1, self.repeats).mean(1), self.block
        sums = np.concatenate([[0], means, means[: block - 1]]).cumsum()
        return (sums[block:] - sums[:-block]) / block

    def resampled(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(count, episodes): the episodes' places, by the circular block bootstrap."""
        starts = random.integers(self.scenarios, size=(count, -(-self.scenarios // self.block), 1))
        episodes = self.scenarios * self.repeats
        places = starts * self.repeats + np.arange(self.block * self.repeats)
        return places.reshape(count, -1)[:, :episodes] % episodes


class _Correlation(NamedTuple):
    """For sums over windows of w independent days, both are w."""

    time: float  # The sum of the autocorrelations at all lags.
    reach: float  # Three times the mean lag, with the autocorrelations as its weights.


def _correlation(series: np.ndarray) -> _Correlation:
    """The sums stop at the first pair of lags that adds nothing.

    That is the rule of Geyer, "Practical Markov chain Monte Carlo" (1992).
    """
    if (unit := np.ptp(series)) <= _ROUNDING * np.abs(series).max():
        return _Correlation(1, 1)
    spectrum = np.fft.rfft((series - series.mean()) / unit, 2 * len(series))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(series) // 2 * 2]
    pairs = np.append(covariances.reshape(-1, 2).sum(1), 0)
    kept = covariances[1 : 2 * np.argmax(pairs <= 0)] / covariances[0]
    time = max(1 + 2 * kept.sum().item(), 1)
    return _Correlation(time, max(time, 6 * (kept @ np.arange(1, len(kept) + 1)).item() / time))


def _inflation(series: np.ndarray, repeats: int) -> float:
    """The variance of its mean, over that of as many independent values."""
    means = series.reshape(-1, repeats).mean(1)
    between = means.var() / series.var() if np.ptp(series) else 1
    return max(float(_correlation(means).time * repeats * between), 1)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their middle rank."""
    _, labels, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[labels]


def look_dependent(returns: np.ndarray) -> bool:
    """Whether neighbours are clearly alike, in level or in size. Sorted returns show nothing."""
    steps = np.diff(returns)
    if (steps >= 0).all() or (steps <= 0).all():
        return False
    gaps = returns - np.median(returns)
    for signs in gaps > 0, gaps < 0, np.abs(gaps) > np.median(np.abs(gaps)):
        centred, least = signs - signs.mean(), math.sqrt(len(signs))
        # A few rare values could be neighbours by chance.
        if least < signs.sum() < len(signs) - least and (
            centred[1:] @ centred[:-1] * least > _CLEAR_SCORE * (centred @ centred)
        ):
            return True
    return False
