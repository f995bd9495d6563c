"""95% intervals for a CVaR, and for the difference between two.

The CVaR is the largest value of `c + mean(min(R - c, 0)) / alpha` over thresholds c, which it takes
at the VaR (Rockafellar and Uryasev). At one threshold that is a mean, with an ordinary interval.
But where returns tie, the true VaR may be a whole step away from the sample's. So an interval must
hold at every threshold that may be the true VaR.
"""

from typing import NamedTuple

import numpy as np

from torch_cvar.evaluation._dependence import Dependence
from torch_cvar.evaluation._intervals import ENOUGH, Interval, around, tail_z

_EACH_SIDE = 3  # Thresholds tried on each side of the sample's VaR.


class _Candidate(NamedTuple):
    threshold: float
    value: float


class Tail:
    """
    Attributes:
        candidates: The CVaR at each plausible threshold, the estimate first. There are none if too
            few episodes are in the tail.
    """

    def __init__(
        self,
        returns: np.ndarray,
        weights: np.ndarray,
        alpha: float,
        var: float,
        cvar: float,
        dependence: Dependence | None,
    ) -> None:
        self._returns, self._scales, count = returns, weights / alpha, len(returns)
        self._dependence = dependence
        order = np.argsort(returns, kind="stable")
        ordered, mass = returns[order], weights[order]
        last_of_ties = np.append(ordered[1:] > ordered[:-1], True)
        values = ordered[last_of_ties]
        below, squares = (part.cumsum()[last_of_ties] for part in (mass, mass**2))
        # Where the VaR rests on a heavy episode or two, more like them may lie under it unseen. So
        # its spread is taken from the first return at which ten episodes' worth of weight is in.
        settled = values[(below**2 >= (ENOUGH - 1e-9) * squares) & (below > 0) & (values >= var)]
        self.candidates = [_Candidate(settled[0], cvar)] if len(settled) else []
        if not self.candidates:
            return
        margin = tail_z(dependence) * np.sqrt(np.maximum(squares - below**2 / count, 0))
        at = int(values.searchsorted(var))
        lowest, highest = (
            int(np.append(reached[:-1] >= alpha * count, True).argmax())
            for reached in (below + margin, np.where(values >= var, below - margin, 0))
        )
        places = np.r_[
            np.linspace(min(lowest, at), at, _EACH_SIDE + 1),
            np.linspace(at, highest, _EACH_SIDE + 1),
        ]
        for threshold in values[np.setdiff1d(places.round().astype(int), at)]:
            self.candidates.append(_Candidate(threshold, threshold + self.terms(threshold).mean()))

    def terms(self, threshold: float) -> np.ndarray:
        return self._scales * np.minimum(self._returns - threshold, 0)

    def interval(self) -> Interval:
        if not self.candidates:
            return None
        estimate = self.candidates[0]
        higher = [each for each in self.candidates if each.threshold >= estimate.threshold]
        ends = np.array(
            [around(value, self.terms(threshold), self._dependence) for threshold, value in higher]
        )
        return ends[0, 0].item(), ends[:, 1].max().item()


def difference_interval(tail: Tail, baseline: Tail, dependence: Dependence | None) -> Interval:
    """From episodes in pairs. Each end takes the least favourable threshold for one of the two."""
    if not (tail.candidates and baseline.candidates):
        return None
    ends = np.array(
        [
            [
                paired(
                    value - other, tail.terms(threshold) - baseline.terms(its_threshold), dependence
                )
                for its_threshold, other in baseline.candidates
            ]
            for threshold, value in tail.candidates
        ]
    )
    return ends[..., 0].max(0).min().item(), ends[..., 1].min(1).max().item()


def paired(centre: float, gaps: np.ndarray, dependence: Dependence | None) -> Interval:
    """For a difference. Two rare losses that fell on one side by chance look like skew, and its
    correction would call them a finding. So neither end is nearer than in a symmetric interval.
    """
    return around(centre, gaps, dependence, symmetric=True)
