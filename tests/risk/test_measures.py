import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar import (
    CVaRWarning,
    Wang,
    conditional_value_at_risk,
    cvar_advantages,
    spectral_advantages,
    spectral_risk,
    value_at_risk,
)
from torch_cvar.risk._quantile import _STRIDE

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")

FUNCTIONS = value_at_risk, conditional_value_at_risk, cvar_advantages
numbers = st.integers(-5, 5).map(float) | st.floats(-100, 100)
samples = st.lists(numbers, min_size=1, max_size=40)
pairs = st.lists(st.tuples(numbers, numbers), min_size=1, max_size=40).map(np.array)
percents = st.integers(1, 100)
measures = st.one_of(
    percents.map(lambda p: lambda x: conditional_value_at_risk(x, p / 100).item()),
    st.floats(0, 3).map(lambda a: lambda x: spectral_risk(x, Wang(a)).item()),
)


@given(samples, percents)
def test_they_are_the_edge_and_mean_of_the_worst_percent(returns, percent):
    worst = np.sort(np.repeat(returns, 100))[: percent * len(returns)]
    assert value_at_risk(returns, percent / 100) == worst[-1]
    assert conditional_value_at_risk(returns, percent / 100) == pytest.approx(
        worst.mean(), abs=1e-9
    )


@given(measures, pairs, st.floats(0, 50), numbers)
def test_the_axioms_of_a_coherent_risk_measure(measure, both, scale, shift):
    x, y = both.T
    assert measure(scale * x + shift) == pytest.approx(scale * measure(x) + shift, abs=1e-7)
    assert measure(x + y) >= measure(x) + measure(y) - 1e-9
    assert measure(x + abs(y)) >= measure(x) - 1e-9
    assert measure(x[::-1]) == pytest.approx(measure(x), abs=1e-9)
    assert x.min() - 1e-9 <= measure(x) <= x.mean() + 1e-9


@pytest.mark.parametrize("count", [100, 300, 1000])
def test_rounding_never_moves_the_quantile(count):
    returns = torch.arange(1.0, count + 1)
    for percent in range(1, 100):
        alpha, rank = percent / 100, math.ceil(Fraction(percent, 100) * count)
        for form in alpha, 1 - (100 - percent) / 100, np.float32(alpha), torch.tensor(alpha):
            assert value_at_risk(returns, form) == rank
        assert value_at_risk(returns, alpha, log_weights=torch.zeros(count)) == rank


def test_twenty_million_descending_returns():
    returns = torch.arange(20_000_000, 0, -1, dtype=torch.float32)
    assert value_at_risk(returns, 0.07) == 1_400_000
    assert conditional_value_at_risk(returns, 0.07) == pytest.approx(700_000.5, rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_dim_is_a_loop_over_groups(function, weighted):
    returns, log_weights = torch.randn(2, 2, 20, 3)
    whole = function(returns, 0.3, dim=1, log_weights=log_weights if weighted else None)
    for i, j in np.ndindex(2, 3):
        part = function(
            returns[i, :, j], 0.3, log_weights=log_weights[i, :, j] if weighted else None
        )
        torch.testing.assert_close(whole[i, ..., j], part)


def test_the_cvar_is_differentiable_in_the_returns():
    returns = torch.tensor([3.0, 1.0, 2.0, 5.0], requires_grad=True)
    conditional_value_at_risk(returns, 0.375).backward()
    assert returns.grad.tolist() == pytest.approx([0, 2 / 3, 1 / 3, 0])
    assert not cvar_advantages(returns, 0.5).requires_grad


@given(samples, percents)
def test_the_cvar_is_the_spectral_measure_of_a_ramp(returns, percent):
    def ramp(mass):
        return (mass / (percent / 100)).clamp(max=1)

    expected = conditional_value_at_risk(returns, percent / 100)
    torch.testing.assert_close(spectral_risk(returns, ramp), expected)
    gap = spectral_advantages(returns, ramp) - cvar_advantages(returns, percent / 100)
    assert gap.max() - gap.min() < 1e-3  # They may differ by a baseline.


def test_wang_values_a_normal_at_its_closed_form():
    returns = 2 + 3 * torch.randn(400_000)
    assert spectral_risk(returns, Wang(0.5)) == pytest.approx(2 - 0.5 * 3, abs=0.02)


@pytest.mark.parametrize("distortion", [lambda u: 1 - u, lambda u: u / 2, lambda u: 1.0])
def test_a_function_that_is_no_distortion_is_refused(distortion):
    with pytest.raises((ValueError, TypeError), match="distortion must"):
        spectral_risk([1, 2], distortion)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("returns", "alpha", "message"),
    [
        ([], 0.5, "empty"),
        (3.0, 0.5, "single number"),
        ([1, math.nan], 0.5, r"finite.*index \[1\]"),
        ([[1, 2], [3]], 0.5, "equal length"),
        *[([1, 2], alpha, r"alpha must be in \(0, 1\]") for alpha in (0, -0.1, 5, math.nan)],
    ],
)
def test_bad_input_is_named(function, returns, alpha, message):
    with pytest.raises(ValueError, match=message):
        function(returns, alpha)


def test_a_column_of_returns_is_not_silently_taken_for_groups():
    with pytest.warns(CVaRWarning, match="dim=0"):
        value_at_risk(torch.randn(5, 1), 0.5)


@pytest.mark.parametrize("order", ["random", "rising", "falling", "tied", "misleading"])
@pytest.mark.parametrize("rank", [1, 3000, 15_000])
def test_a_large_batch_has_the_exact_var_in_any_order(order, rank):
    returns = torch.randn(60_000, generator=torch.Generator().manual_seed(0))
    if order in ("rising", "falling"):
        returns = returns.sort(descending=order == "falling").values
    elif order == "tied":
        returns = returns.round()
    elif order == "misleading":  # Just the returns that the shortlist samples are the lowest.
        returns[::_STRIDE] -= 100
    assert value_at_risk(returns, rank / 60_000) == returns.sort().values[rank - 1]
