import numpy as np
import pytest
import torch

from torch_cvar import Evaluation
from torch_cvar.evaluation import difference


def test_the_intervals_cover_the_truth_nineteen_times_in_twenty():
    truth = {"mean": 0.0, "var": -1.644854, "cvar": -2.062713}
    results = [Evaluation.of(torch.randn(4000), 0.05) for _ in range(600)]
    for name, value in truth.items():
        intervals = [getattr(result, f"{name}_interval") for result in results]
        assert 0.92 < sum(low <= value <= high for low, high in intervals) / 600 < 0.98


def test_too_few_episodes_give_no_interval():
    result = Evaluation.of(range(20), 0.05)
    assert (result.var, result.cvar, result.var_interval, result.cvar_interval) == (
        0,
        0,
        None,
        None,
    )
    assert result.mean_interval == pytest.approx((6.907, 12.093), abs=1e-3)


def test_per_step_rewards_are_refused():
    with pytest.raises(ValueError, match=r"shape \(N,\)"):
        Evaluation.of(torch.zeros(10, 3), 0.5)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        # The first is -exp(1/2) Phi(1 - 1.645) / 0.05, and the second -50 in 1 of the tail's 15.
        (lambda random: -random.lognormal(size=1000), -8.557),
        (lambda random: random.random(1000) - 50 * (random.random(1000) < 1 / 300), -3.278),
    ],
)
def test_the_cvars_interval_holds_on_heavy_tails(draw, truth):
    random = np.random.default_rng(0)
    intervals = [Evaluation.of(draw(random), 0.05).cvar_interval for _ in range(1500)]
    assert np.mean([low <= truth <= high for low, high in intervals]) > 0.92


def test_a_normal_tail_gets_no_needless_width():
    widths = [np.ptp(Evaluation.of(torch.randn(1000), 0.05).cvar_interval) for _ in range(200)]
    assert (
        np.median(widths) < 1.1 * 2 * 1.96 * 2.466 / 1000**0.5
    )  # The asymptotic one, and a tenth.


def test_shared_luck_cancels_in_a_difference():
    covered = 0
    for _ in range(300):
        luck = torch.randn(2000)
        gain = difference(*(Evaluation.of(luck + 0.1 * torch.randn(2000) + s, 0.1) for s in (1, 0)))
        covered += gain.cvar_interval[0] < 1 < gain.cvar_interval[1]
    assert 0.91 < covered / 300 < 0.99
    assert np.ptp(gain.cvar_interval) < np.ptp(Evaluation.of(luck, 0.1).cvar_interval) / 2


def few_valued(random, values, chances):
    return Evaluation.of(random.choice(values, 1000, p=chances), 0.05)


@pytest.mark.parametrize(
    ("values", "chances", "truth"),
    [
        ([-100.0, 0], [0.045, 0.955], -90),
        ([-100.0, 0], [0.049, 0.951], -98),
        ([-100.0, -10, 0], [0.045, 0.01, 0.945], -91),
    ],
)
def test_the_cvars_interval_holds_where_returns_tie(values, chances, truth):
    random = np.random.default_rng(0)
    intervals = [few_valued(random, values, chances).cvar_interval for _ in range(500)]
    assert np.mean([low <= truth <= high for low, high in intervals]) > 0.92
    assert np.median([high for _, high in intervals]) < truth + 30


def test_a_weighted_interval_holds_where_returns_tie():
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        hit = random.random(1000) < 0.1
        logs = np.log(np.where(hit, 0.00095 / 0.1, 0.99905 / 0.9))
        low, high = Evaluation.of(-100.0 * hit, 0.001, log_weights=logs).cvar_interval
        covered += low <= -95 <= high
    assert covered / 300 > 0.92


@pytest.mark.parametrize(
    ("first", "second", "least", "most"),
    [
        (([-95.0], [1]), ([-100.0, 0], [0.045, 0.955]), 0, 0.04),
        (([-100.0, 0], [0.0015, 0.9985]),) * 2 + (0, 0.04),
        (([-100.0, 0], [0.02, 0.98]), ([-100.0, 0], [0.045, 0.955]), 0.8, 1),
    ],
    ids=["riskier", "equal", "safer"],
)
def test_how_often_a_policy_is_called_safer(first, second, least, most):
    random = np.random.default_rng(0)
    gains = [
        difference(few_valued(random, *first), few_valued(random, *second)) for _ in range(300)
    ]
    assert least <= np.mean([gain.cvar_interval[0] > 0 for gain in gains]) <= most
