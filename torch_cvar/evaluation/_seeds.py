"""Figures over policies that were trained with several seeds, and played the same episodes.

Such a figure is uncertain for two reasons. Another seed would have trained another policy, which
Student's t interval over the seeds allows for. And other episodes would have given other returns,
which the seeds do not show, as they share theirs. The two margins are added in quadrature.
"""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np

from torch_cvar.evaluation._estimates import Evaluation, difference
from torch_cvar.evaluation._layout import Estimate

Seeds = Sequence[Evaluation]  # Of one policy for each training seed.


def estimate_of(result: Any, figure: str) -> Estimate:
    """The "mean", "var" or "cvar" of an `Evaluation` or a `Difference`."""
    return Estimate(getattr(result, figure), getattr(result, f"{figure}_interval"))


def over_seeds(seeds: Seeds, figure: str) -> Estimate:
    """The seeds' average of a figure. For a single seed, that is its own estimate."""
    estimates = [estimate_of(result, figure) for result in seeds]
    values = [estimate.value for estimate in estimates]
    return _widened(float(np.mean(values)), estimates, _seed_margin(values))


def difference_over_seeds(seeds: Seeds, baseline: Seeds, figure: str) -> Estimate:
    """How much higher the one average is than the other, for the "mean" or the "cvar"."""
    pairs = islice(zip(cycle(seeds), cycle(baseline)), max(len(seeds), len(baseline)))
    paired = [estimate_of(difference(*pair), figure) for pair in pairs]
    ours, theirs = ([getattr(result, figure) for result in each] for each in (seeds, baseline))
    return _widened(float(np.mean(ours) - np.mean(theirs)), paired, _seed_margin(ours, theirs))


def seeds_summary(seeds: Seeds) -> dict[str, Any]:
    """For JSON: each figure's average, that average's interval, and the seeds' spread."""
    summary: dict[str, Any] = {}
    for figure in "mean", "var", "cvar":
        values = [getattr(result, figure) for result in seeds]
        summary[figure], summary[f"{figure}_interval"] = over_seeds(seeds, figure)
        summary[f"{figure}_std"] = float(np.std(values, ddof=1)) if values[1:] else None
        summary[f"{figure}_range"] = min(values), max(values)
    return summary


def _seed_margin(*groups: Sequence[float]) -> float:
    """Of a sum of the groups' averages. A group of one is a fixed policy, and adds nothing.

    Each group has its own t quantile (Banerjee, 1961). Welch's shared one covers too seldom with
    two or three seeds.
    """
    from scipy.special import stdtrit  # Slow to load, and most evaluations have one seed.

    several = [group for group in groups if len(group) > 1]
    return math.hypot(
        *(stdtrit(len(g) - 1, 0.975) * np.std(g, ddof=1) / math.sqrt(len(g)) for g in several)
    )


def _widened(centre: float, estimates: list[Estimate], margin: float) -> Estimate:
    """The estimates' average reach on each side, joined with the margin of the seeds."""
    if len(estimates) == 1:
        return estimates[0]
    reaches = [np.subtract(interval, value) for value, interval in estimates if interval]
    if len(reaches) < len(estimates):
        return Estimate(centre, None)
    below, above = np.hypot(np.mean(reaches, 0), margin).tolist()
    return Estimate(centre, (centre - below, centre + above))
