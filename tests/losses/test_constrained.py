import pytest
import torch
from torch.distributions import Normal

from torch_cvar import ConstrainedCVaRLoss, CVaRWarning


def solve(bound, scale=1.0, margin=0):
    """The return is N(s, s^2), whose CVaR at 0.1 is -0.755 s. So the best s is bound / -0.755."""
    log_size = torch.zeros((), requires_grad=True)
    criterion = ConstrainedCVaRLoss(0.1, bound * scale, margin=margin, multiplier_lr=0.2)
    optimizer, sizes = torch.optim.SGD([log_size], 0.02 / scale), []
    for _ in range(1500):
        outcome = Normal(log_size.exp() * scale, log_size.exp() * scale)
        returns = outcome.sample((1000,))
        optimizer.zero_grad()
        criterion(outcome.log_prob(returns), returns).backward()
        optimizer.step()
        sizes.append(log_size.exp().item())
    return sizes[500:], criterion


@pytest.mark.parametrize("scale", [1, 1000])
def test_it_settles_on_the_bound(scale):
    sizes, criterion = solve(-1.5, scale)
    assert sum(sizes) / len(sizes) == pytest.approx(1.5 / 0.755, rel=0.03)
    assert max(sizes) < 1.35 * min(sizes)
    assert not criterion.infeasible


def test_a_margin_keeps_it_on_the_safe_side():
    sizes, _ = solve(-1.5, margin=2)
    # The standard error of a normal sample's CVaR at 0.1 is 1.926 / sqrt(N) of its deviation.
    expected = 1.5 / (0.755 + 2 * 1.926 / 1000**0.5)
    assert sum(sizes) / len(sizes) == pytest.approx(expected, rel=0.03)


def test_a_wide_batch_is_not_excused_for_its_width():
    """The two batches miss and clear the bound by as much, so the multiplier has no drift."""
    criterion = ConstrainedCVaRLoss(0.5, 0.0, margin=0, multiplier_lr=0.01)
    pattern = torch.tensor([0.0, 1, 5, 6]) - 0.5  # Its CVaR is 0.
    for _ in range(100):
        for returns in 1.2 * pattern - 1, 0.8 * pattern + 1:
            criterion(torch.zeros(4), returns)
    assert criterion.multiplier > 0.95


def test_it_says_when_the_bound_cannot_be_met():
    with pytest.warns(CVaRWarning, match="cannot be met"):
        _, criterion = solve(1.0)
    restored = ConstrainedCVaRLoss(0.1, 1.0)
    restored.load_state_dict(criterion.state_dict())
    assert restored.infeasible
    assert restored.multiplier == pytest.approx(20)


def test_a_slack_bound_frees_the_mean_but_not_in_eval_mode():
    criterion = ConstrainedCVaRLoss(0.1, -100.0)
    for training, multiplier in (False, 1), (True, 0):
        for _ in range(10):
            criterion.train(training)(*torch.randn(2, 100))
        assert criterion.multiplier == pytest.approx(multiplier)
