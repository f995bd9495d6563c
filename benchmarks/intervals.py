"""How often the CVaR's 95% interval holds the truth, and how often `compare` errs."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import lfilter

from torch_cvar import CVaRWarning, Evaluation, conditional_value_at_risk
from torch_cvar.evaluation import difference

ALPHA, SIZE, SAMPLES = 0.05, 1000, 2000
WINDOW_ALPHA, DAYS = 0.1, 10
RANDOM = np.random.default_rng(1)
RETURNS: dict[str, Callable[[int], np.ndarray]] = {
    "normal": lambda n: RANDOM.normal(size=n),
    "lognormal losses": lambda n: -RANDOM.lognormal(size=n),
    "Student's t, 3 degrees": lambda n: RANDOM.standard_t(3, n),
    "normal, and -50 in one of 300": lambda n: RANDOM.normal(size=n) - 50 * _rare(n),
    "normal, and an exponential loss of mean 100 in one of 300": lambda n: (
        RANDOM.normal(size=n) - RANDOM.exponential(100, n) * _rare(n)
    ),
    "-100 in 4.5%, and otherwise 0": lambda n: _failures(n, 0.045),
    "-100 in 0.5%, and otherwise 0": lambda n: _failures(n, 0.005),
    "-100 in 2%, -10 in 2.8%, and otherwise 0": lambda n: RANDOM.choice(
        [-100.0, -10, 0], n, p=[0.02, 0.028, 0.952]
    ),
    "Poisson losses of mean 2": lambda n: -1.0 * RANDOM.poisson(2, n),
}
# The number of overlapping windows, and the days in which a shock to the volatility halves.
WINDOWS = {
    "3,000 windows of independent days": (3000, None),
    "3,000 windows, with volatility that has a half-life of 20 days": (3000, 20),
    "3,000 windows, with a half-life of 60 days": (3000, 60),
    "1,000 windows of independent days": (1000, None),
    "1,000 windows, with a half-life of 20 days": (1000, 20),
}


def _failures(count: int, chance: float) -> np.ndarray:
    return -100.0 * (RANDOM.random(count) < chance)


def _rare(count: int) -> np.ndarray:
    return RANDOM.random(count) < 1 / 300


def _windows(count: int, half_life: float | None) -> np.ndarray:
    """Sums over overlapping days. Their log-volatility is an AR(1) process with a spread of 0.4."""
    moves = RANDOM.normal(size=count + DAYS - 1)
    if half_life:
        kept, shocks = 0.5 ** (1 / half_life), RANDOM.normal(0, 0.4, len(moves))
        shocks[1:] *= np.sqrt(1 - kept**2)
        moves *= np.exp(lfilter([1], [1, -kept], shocks))
    return np.convolve(moves, np.ones(DAYS), "valid")


def _outcomes(returns: np.ndarray, alpha: float, truth: float, *, ordered: bool) -> list[float]:
    """Whether our interval and a plain one hold the truth, and a sure return is called safer.

    The sure return is exactly as safe. The first is NaN if there is no interval.
    """
    result = Evaluation.of(returns, alpha, in_time_order=ordered)
    sure = Evaluation.of(np.full(len(returns), truth), alpha, in_time_order=ordered)
    error = np.minimum(returns - result.var, 0).std(ddof=1) / alpha / len(returns) ** 0.5
    interval = result.cvar_interval
    return [
        interval[0] <= truth <= interval[1] if interval else np.nan,
        abs(result.cvar - truth) <= 1.96 * error,
        (difference(sure, result).cvar_interval or (0, 0))[0] > 0,
    ]


def _show_row(
    name: str, draw: Callable[[int], np.ndarray], size: int, alpha: float, *, ordered: bool
) -> None:
    truth = conditional_value_at_risk(draw(10**7), alpha).item()
    rows = [_outcomes(draw(size), alpha, truth, ordered=ordered) for _ in range(SAMPLES)]
    ours, plain, wrong = np.transpose(rows)
    given = np.isfinite(ours).mean()
    covered = f"{np.nanmean(ours):.1%}" + f" of the {given:.0%} with an interval" * int(
        given < 0.995
    )
    print(f"| {name} | {covered} | {plain.mean():.1%} | {wrong.mean():.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", CVaRWarning)
    print('| returns | covered | by a plain interval | false "safer" |')
    print("|---|---|---|---|")
    for name, draw in RETURNS.items():
        _show_row(name, draw, SIZE, ALPHA, ordered=False)
    for name, (count, half_life) in WINDOWS.items():
        _show_row(name, partial(_windows, half_life=half_life), count, WINDOW_ALPHA, ordered=True)
