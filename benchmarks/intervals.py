"""How often the CVaR's 95% interval holds the truth, and how often `compare` errs."""

from collections.abc import Callable

import numpy as np

from torch_cvar import Evaluation, conditional_value_at_risk
from torch_cvar.evaluation import difference

ALPHA, SIZE, SAMPLES = 0.05, 1000, 2000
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


def _failures(count: int, chance: float) -> np.ndarray:
    return -100.0 * (RANDOM.random(count) < chance)


def _false_safer(result: Evaluation, truth: float) -> bool:
    """Whether a sure return, which is exactly as safe, is called safer."""
    sure = Evaluation.of(np.full(SIZE, truth), ALPHA)
    return (difference(sure, result).cvar_interval or (0, 0))[0] > 0


def _rare(count: int) -> np.ndarray:
    return RANDOM.random(count) < 1 / 300


if __name__ == "__main__":
    print('| returns | covered | by a symmetric interval | false "safer" |')
    print("|---|---|---|---|")
    for name, draw in RETURNS.items():
        truth, rows = conditional_value_at_risk(draw(10**7), ALPHA).item(), []
        for _ in range(SAMPLES):
            result = Evaluation.of(draw(SIZE), ALPHA)
            low, high = result.cvar_interval or (0, 0)
            margin = (
                1.96 * (result.returns - result.var).clamp(max=0).std().item() / ALPHA / SIZE**0.5
            )
            rows.append(
                (
                    low <= truth <= high,
                    abs(result.cvar - truth) <= margin,
                    _false_safer(result, truth),
                )
            )
        ours, plain, wrong = np.transpose(rows)
        print(f"| {name} | {ours.mean():.1%} | {plain.mean():.1%} | {wrong.mean():.1%} |")
