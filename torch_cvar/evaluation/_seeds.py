"""Figures over policies that were trained with several seeds, and played the same episodes.

An interval is about the average of these policies, and allows for the luck of the episodes. A few
seeds cannot bound what another would do: if one run in five fails, three seeds miss that half the
time. So their spread is shown beside the average, and is no part of its interval.
"""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np

from torch_cvar.evaluation._comparison import difference, estimate_of, sign_of
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._layout import Estimate

Seeds = Sequence[Evaluation]  # Of one policy for each training seed.


def over_seeds(seeds: Seeds, figure: str) -> Estimate:
    """The seeds' average of a figure. For a single seed, that is its own estimate."""
    estimates = [estimate_of(result, figure) for result in seeds]
    values = [estimate.value for estimate in estimates]
    return _averaged(float(np.mean(values)), estimates)


def difference_over_seeds(seeds: Seeds, baseline: Seeds, figure: str) -> Estimate:
    """How much higher the one average is than the other, for the "mean" or the "cvar"."""
    pairs = islice(zip(cycle(seeds), cycle(baseline)), max(len(seeds), len(baseline)))
    paired = [estimate_of(difference(*pair), figure) for pair in pairs]
    ours, theirs = ([getattr(result, figure) for result in each] for each in (seeds, baseline))
    return _averaged(float(np.mean(ours) - np.mean(theirs)), paired)


def seed_verdicts(seeds: Seeds, baseline: Seeds) -> list[int]:
    """For each seed: 1 if it is clearly safer than all of the baseline's, -1 if riskier, or 0.

    A single policy is instead set against each of the baseline's seeds.
    """
    signs = [
        [sign_of(difference(result, other).cvar_interval) for other in baseline] for result in seeds
    ]
    return signs[0] if len(seeds) == 1 else [row[0] if len(set(row)) == 1 else 0 for row in signs]


def seeds_summary(seeds: Seeds) -> dict[str, Any]:
    """For JSON: each figure's average, that average's interval, and the seeds' spread."""
    summary: dict[str, Any] = {}
    for figure in "mean", "var", "cvar":
        values = [getattr(result, figure) for result in seeds]
        summary[figure], summary[f"{figure}_interval"] = over_seeds(seeds, figure)
        summary[f"{figure}_std"] = float(np.std(values, ddof=1)) if values[1:] else None
        summary[f"{figure}_range"] = min(values), max(values)
    return summary


def _averaged(centre: float, estimates: list[Estimate]) -> Estimate:
    """With the estimates' average reach on each side, since they share their episodes' luck."""
    if len(estimates) == 1:
        return estimates[0]
    reaches = [np.subtract(interval, value) for value, interval in estimates if interval]
    if len(reaches) < len(estimates):
        return Estimate(centre, None)
    below, above = np.mean(reaches, 0).tolist()
    return Estimate(centre, (centre + below, centre + above))
