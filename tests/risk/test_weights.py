import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, strategies as st

from torch_cvar import (
    CVaRWarning,
    ImportanceWeightedCVaRLoss,
    conditional_value_at_risk,
    cvar_advantages,
    mean_advantages,
    value_at_risk,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")


@given(st.lists(st.floats(-100, 100, width=32), min_size=1, max_size=50), st.integers(1, 100))
def test_zero_log_weights_give_exactly_the_plain_results(values, percent):
    returns = torch.tensor(values)
    for function in value_at_risk, conditional_value_at_risk, cvar_advantages:
        weighted = function(returns, percent / 100, log_weights=torch.zeros_like(returns))
        assert torch.equal(weighted, function(returns, percent / 100))


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 4)), min_size=1), st.integers(1, 100))
def test_a_weight_counts_like_repeats(rows, percent):
    returns, counts = np.array(rows).T
    assume(counts.any())
    log_weights = torch.tensor(counts / counts.mean()).log()
    expected = conditional_value_at_risk(np.repeat(returns, counts), percent / 100)
    weighted = conditional_value_at_risk(returns, percent / 100, log_weights=log_weights)
    assert weighted.item() == pytest.approx(expected.item(), abs=1e-9)


def test_weights_are_not_normalised():
    assert value_at_risk([1, 2, 3, 4], 0.25, log_weights=[math.log(0.4)] * 4) == 3


@pytest.mark.parametrize(
    ("log_weights", "var", "cvar"),
    [([0, 0, 1000, 0], 2, 1.5), ([1000, 0, 0, 0], 1, 1), ([-1000, 0, 1000, -math.inf], 3, 2.5)],
)
def test_extreme_weights_give_the_finite_answer(log_weights, var, cvar):
    returns = torch.tensor([1.0, 2, 3, 4])
    assert value_at_risk(returns, 0.5, log_weights=log_weights) == var
    assert conditional_value_at_risk(returns, 0.5, log_weights=log_weights) == cvar
    assert cvar_advantages(returns, 0.5, log_weights=log_weights).mean() == cvar - var


def test_too_little_weight_gives_the_largest_return_and_a_warning():
    with pytest.warns(CVaRWarning, match="largest return"):
        assert value_at_risk([1, 9, 3], 0.5, log_weights=[-1000] * 3) == 9


@pytest.mark.parametrize(
    ("log_weights", "message"),
    [
        ([0, math.nan], "NaN"),
        ([0, math.inf], r"\+inf"),
        ([-math.inf] * 2, "no episode counts"),
        ([0], "shape"),
        ([1000, 1000], "overflow"),
    ],
)
def test_weights_with_no_answer_are_refused(log_weights, message):
    with pytest.raises(ValueError, match=message):
        mean_advantages([1, 2], log_weights=log_weights)


def test_a_collapsed_tail_is_reported():
    log_weights = torch.full((1000,), -20.0)
    log_weights[[3, 500]] = torch.tensor([3.0, 6.0])
    criterion = ImportanceWeightedCVaRLoss(0.05)
    with pytest.warns(CVaRWarning, match="effective sample size"):
        criterion(torch.zeros(1000), torch.arange(1000), log_weights)
    w = np.exp([3, 6])
    assert criterion.stats.tail_size == 501
    assert criterion.stats.effective_tail_size == pytest.approx(
        w.sum() ** 2 / (w**2).sum(), rel=1e-4
    )


def test_normalising_and_clipping_are_the_loss_on_changed_weights():
    log_probs, returns = torch.randn(2, 200)
    log_weights = torch.randn(200, requires_grad=True)
    weights, plain = log_weights.exp(), ImportanceWeightedCVaRLoss(0.2)
    for option, changed in (
        ({"self_normalize": True}, weights / weights.mean()),
        ({"max_weight": 1.5}, weights.clamp(max=1.5)),
    ):
        loss = ImportanceWeightedCVaRLoss(0.2, **option)(log_probs, returns, log_weights)
        torch.testing.assert_close(loss, plain(log_probs, returns, changed.log()))
        assert loss != plain(log_probs, returns, log_weights)
        assert not loss.requires_grad
