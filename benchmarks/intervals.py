"""How often the CVaR's 95% interval holds the truth, beside a symmetric normal interval."""

from collections.abc import Callable

import numpy as np

from torch_cvar import Evaluation, conditional_value_at_risk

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
}


def _rare(count: int) -> np.ndarray:
    return RANDOM.random(count) < 1 / 300


if __name__ == "__main__":
    print("| returns | covered | by a symmetric interval | relative width |")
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
                    (high - low) / 2 / margin,
                )
            )
        ours, plain, widths = np.transpose(rows)
        print(f"| {name} | {ours.mean():.1%} | {plain.mean():.1%} | {np.median(widths):.2f} |")
