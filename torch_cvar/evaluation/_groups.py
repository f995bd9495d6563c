"""Episodes that show the same thing, so that a list of the worst has each only once.

Each function gives groups of the episodes' places. The groups, and their members, start from the
worst.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_cvar.environments import Schedule, estimated_overlap, plain_scenario


def identical_groups(returns: np.ndarray, fingerprints: np.ndarray | None) -> Iterator[list[int]]:
    order = returns.argsort(kind="stable")
    keys = order if fingerprints is None else fingerprints[order]
    _, firsts, labels, counts = np.unique(keys, True, True, True)
    members, ends = order[labels.argsort(kind="stable")], counts.cumsum()
    for label in firsts.argsort():
        yield members[ends[label] - counts[label] : ends[label]].tolist()


def overlapping_groups(
    returns: np.ndarray, var: float, schedule: Schedule, longest: int
) -> Iterator[list[int]]:
    """A group has the worst episode that is left, and those of the tail that overlap with it."""
    repeats, overlap = schedule.repeats, schedule.scenarios.overlap
    means = returns.reshape(-1, repeats).mean(1)
    stride = len(schedule.positions) / len(means)
    if overlap is None:
        reach = estimated_overlap(means[:-1], means[1:], round(longest / stride)) or 0
    else:
        reach = int(overlap / stride)
    taken = np.zeros(len(returns), dtype=bool)
    for worst in returns.argsort(kind="stable").tolist():
        if taken[worst]:
            continue
        start = max(worst // repeats - reach, 0) * repeats
        near = slice(start, (worst // repeats + reach + 1) * repeats)
        members = start + np.flatnonzero(~taken[near] & (returns[near] <= var))
        taken[near] = True
        yield [worst, *(place for place in members.tolist() if place != worst)]


def plain_rows(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows of `Evaluation.worst`, ready for JSON."""
    names = "scenario", "from", "to"
    return [
        row | {name: plain_scenario(row[name]) for name in names if name in row} for row in rows
    ]
