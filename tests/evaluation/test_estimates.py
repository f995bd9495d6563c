import pytest
import torch

from torch_cvar import Evaluation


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
