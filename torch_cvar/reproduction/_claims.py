"""Checking each of the paper's claims against the results."""

import math
from typing import Any, NamedTuple

import numpy as np

Arm = list[dict[str, Any]]  # One entry per seed.

LEVEL = 500  # The CVaR at alpha = 0.01 to which the rare-tail arms race: just under their plateau.
_LOWER_LEVELS = 400, 450  # They race to these too, since the ratio depends on the level.


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


def weight_rows(arm: Arm, *, unit: bool) -> np.ndarray:
    rows = np.array([list(seed["weights"].values()) for seed in arm])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) if unit else rows


def arrival(arm: Arm, level: float = LEVEL) -> tuple[float, float]:
    """The iteration and the second at which the median CVaR first reaches the level, or inf."""
    reached = np.flatnonzero(np.median([seed["cvar"] for seed in arm], 0) >= level)
    if not len(reached):
        return math.inf, math.inf
    seconds = np.median([seed["seconds"][reached[0]] for seed in arm])
    return arm[0]["iterations"][reached[0]], float(seconds)


def _spread(values: Any, digits: int = 0) -> str:
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def _above(claim: str, more: Any, less: Any, digits: int = 0) -> Claim:
    """It holds only if it does in every seed."""
    wins = int(np.greater(more, less).sum())
    measured = (
        f"{_spread(more, digits)} against {_spread(less, digits)}; {wins} of {len(more)} seeds"
    )
    return Claim(claim, measured, wins == len(more))


def _risk_claims(averse: Arm, neutral: Arm) -> list[Claim]:
    def final(arm: Arm, name: str) -> list[float]:
        return [seed["final"][name] for seed in arm]

    def tail_length(arm: Arm) -> Any:
        return np.subtract(final(arm, "mean"), final(arm, "cvar"))

    wells = list(averse[0]["weights"]).index("board_wells")
    claims = [
        _above(
            "A. Policy gradient has the higher mean", final(neutral, "mean"), final(averse, "mean")
        ),
        _above("B. CVaRSGD has the higher CVaR", final(averse, "cvar"), final(neutral, "cvar")),
        _above(
            "C. CVaRSGD's left tail is shorter (mean less CVaR: policy gradient's first)",
            tail_length(neutral),
            tail_length(averse),
        ),
    ]
    for unit, scale in (False, "as trained"), (True, "at unit norm"):
        more, less = (-weight_rows(arm, unit=unit)[:, wells] for arm in (averse, neutral))
        claims.append(_above(f"D. CVaRSGD penalises wells more, {scale}", more, less, digits=3))
    return claims


def _race(claim: str, tilted: Arm, plain: Arm, unit: str, factor: int) -> Claim:
    """It holds only if the tilted arm is `factor` times as quick to every level."""
    column, whole = ("iterations", "seconds").index(unit), plain[0][unit][-1]
    parts, holds = [], True
    for level in (*_LOWER_LEVELS, LEVEL):
        fast, slow = (arrival(arm, level)[column] for arm in (tilted, plain))
        times = (f"{x:.3g}" if x < math.inf else "never" for x in (fast, slow))
        parts.append(f"{level}: " + " against ".join(times))
        # If the plain arm never gets there, its whole run is a lower bound.
        holds &= bool(0 < factor * fast <= min(slow, whole))
    return Claim(claim, f"{unit} until the median CVaR reaches " + "; ".join(parts), holds)


def _sampling_claims(plain: Arm, tilted: Arm, sparing: Arm) -> list[Claim]:
    fewer = "E. Importance sampling needs at most half the iterations"
    return [
        _race(fewer, tilted, plain, "iterations", 2),
        _race("E. On high stacks alone, it also takes less time", sparing, plain, "seconds", 1),
    ]


def _estimator_claims(
    bias: list[dict[str, float]], baseline: list[dict[str, float]]
) -> list[Claim]:
    sizes = np.log([row["size"] for row in bias])
    slope, error_slope = (
        np.polyfit(sizes, np.log([abs(row[name]) for row in bias]), 1)[0]
        for name in ("bias", "rmse")
    )
    right = max(abs(row["with_baseline"] - 1) for row in baseline)
    last = baseline[-1]
    return [
        Claim(
            "F. The bias falls at least as fast as N^-1/2",
            f"bias as N^{slope:.2f}; root mean squared error as N^{error_slope:.2f}",
            bool(slope <= -0.5),
        ),
        Claim(
            "G. Without the VaR baseline the gradient can point the wrong way",
            f"true gradient 1; within {right:.3f} with the baseline; "
            f"{last['without_baseline']:.2f} without, at theta = {last['theta']}",
            right < 0.05 and last["without_baseline"] < 0,
        ),
    ]


def judge(results: dict[str, Any]) -> list[Claim]:
    arms = results["arms"]
    return [
        *_risk_claims(arms["CVaRSGD"], arms["policy gradient"]),
        *_sampling_claims(arms["GCVaR"], arms["IS_GCVaR"], arms["IS on high stacks"]),
        *_estimator_claims(results["bias"], results["baseline"]),
    ]
