import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import torch

from torch_cvar import (
    CVaRSurrogateLoss,
    CVaRWarning,
    ImportanceWeightedCVaRLoss,
    MeanCVaRLoss,
    cvar_advantages,
    sum_by_episode,
    surrogate_loss,
)

# At alpha = 0.5 the VaR is 4, so the episodes' weights in the loss are (4 - R) / 3, or zero.
RETURNS = [7, 1, 4, 9, 2, 5]
WEIGHTS = torch.tensor([0, 1, 0, 0, 2 / 3, 0])
MASK = torch.arange(3) < torch.tensor([3, 2, 1, 3, 3, 2])[:, None]


def value_and_gradient(loss_of, log_probs):
    log_probs = log_probs.clone().requires_grad_()
    loss = loss_of(log_probs)
    return loss, torch.autograd.grad(loss, log_probs)[0]


@pytest.mark.parametrize(
    "returns",
    [
        RETURNS,
        np.array(RETURNS[::-1], dtype=np.uint8)[::-1],
        torch.tensor(RETURNS),
        torch.tensor(RETURNS, dtype=torch.float16)[:, None],
        torch.tensor(RETURNS, dtype=torch.float64, requires_grad=True),
        [torch.tensor(float(value)) for value in RETURNS],
    ],
)
def test_returns_in_any_form(returns):
    criterion = CVaRSurrogateLoss(0.5)
    loss, gradient = value_and_gradient(lambda x: criterion(x, returns), -torch.ones(6))
    torch.testing.assert_close((loss, gradient), (torch.tensor(-5 / 3), WEIGHTS))
    assert not criterion(torch.ones(6), returns).requires_grad
    assert criterion.stats.as_dict() == pytest.approx(
        {"mean": 14 / 3, "var": 4, "cvar": 7 / 3, "tail_size": 3, "effective_tail_size": 3}
    )


@pytest.mark.parametrize("junk", [math.nan, -math.inf])
@pytest.mark.parametrize("mask", [MASK, MASK.float(), MASK.long().numpy()])
@pytest.mark.parametrize("time_major", [False, True])
def test_junk_in_padding_or_outside_the_tail_touches_nothing(junk, mask, time_major):
    log_probs = torch.where(MASK & (WEIGHTS[:, None] > 0), -1, junk)
    criterion = CVaRSurrogateLoss(0.5, time_major=time_major)
    loss, gradient = value_and_gradient(
        lambda x: criterion(x.T, RETURNS, mask.T) if time_major else criterion(x, RETURNS, mask),
        log_probs,
    )
    torch.testing.assert_close((loss, gradient), (torch.tensor(-4.0), WEIGHTS[:, None] * MASK))


def test_flat_steps_in_any_order():
    ids = MASK.nonzero()[:, 0][torch.randperm(14)]
    criterion = CVaRSurrogateLoss(0.5)
    for totals in lambda x: sum_by_episode(x, 10 * ids), lambda x: sum_by_episode(x, ids, 6):
        _, gradient = value_and_gradient(
            lambda x, f=totals: criterion(f(x), RETURNS), torch.ones(14)
        )
        torch.testing.assert_close(gradient, WEIGHTS[ids])
    with pytest.raises(ValueError, match="0..4"):
        sum_by_episode(torch.ones(14), ids, 5)


def test_groups_are_the_mean_of_their_own_losses():
    log_probs, rewards, mask = torch.randn(3, 8, 5), torch.randn(3, 8), torch.rand(3, 8, 5) < 0.7
    each = torch.stack([*map(CVaRSurrogateLoss(0.5), log_probs, rewards, mask)])
    grouped = surrogate_loss(log_probs, cvar_advantages(rewards, 0.5), mask)
    torch.testing.assert_close(grouped, each.mean())
    with pytest.raises(ValueError, match="must match"):
        surrogate_loss(log_probs, rewards[:1])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions_neither_overflow_nor_lose_the_returns(dtype):
    returns = 1e9 + 1000 * np.array(RETURNS)
    log_probs = torch.full((6, 1000), -128.0, dtype=dtype)
    loss, gradient = value_and_gradient(lambda x: CVaRSurrogateLoss(0.5)(x, returns), log_probs)
    assert loss.item() == pytest.approx(-128e6 * 5 / 3)
    torch.testing.assert_close(gradient[:, 0], (1000 * WEIGHTS).to(dtype))


def test_autocast_leaves_the_loss_in_full_precision():
    log_probs, returns = torch.randn(2, 500)
    with torch.autocast("cpu", torch.bfloat16):
        inside = CVaRSurrogateLoss(0.1)(log_probs, returns)
    assert inside == CVaRSurrogateLoss(0.1)(log_probs, returns)


def test_results_stay_on_the_inputs_device():
    log_probs = torch.empty(6, 3, device="meta")
    assert CVaRSurrogateLoss(0.5)(log_probs, RETURNS, MASK).is_meta
    assert cvar_advantages(log_probs, 0.5, log_weights=torch.zeros(6, 3)).is_meta


@pytest.mark.parametrize("weighted", [False, True])
def test_it_compiles_whole_and_still_checks(weighted):
    criterion = CVaRSurrogateLoss(0.25)
    compiled = torch.compile(criterion, fullgraph=True, backend="aot_eager")
    for count in 20, 33:
        log_probs, returns, mask = torch.randn(count, 4), torch.randn(count), torch.ones(count, 4)
        extra = {"log_weights": torch.randn(count)} if weighted else {}
        fast = value_and_gradient(lambda x: compiled(x, returns, mask, **extra), log_probs)  # noqa: B023
        stats = criterion.stats.as_dict()
        slow = value_and_gradient(lambda x: criterion(x, returns, mask, **extra), log_probs)  # noqa: B023
        torch.testing.assert_close((fast, stats), (slow, criterion.stats.as_dict()))
    with pytest.raises(RuntimeError, match="finite"):
        compiled(log_probs, returns / 0, mask, **extra)


@pytest.mark.parametrize(
    ("log_probs", "returns", "mask", "message"),
    [
        (torch.ones(6), [1], None, "6 episodes, but there are 1"),
        (torch.ones(1, 6), RETURNS, None, "time_major"),
        (torch.ones(6, 3), torch.ones(6, 3), None, "per-step rewards"),
        (torch.ones(6, 3, 2), RETURNS, None, "action dimensions"),
        (torch.ones(6, 3), RETURNS, MASK[:, :1], "mask has shape"),
        (torch.ones(6, 3), RETURNS, MASK / 2, "only 0"),
        (torch.ones(6), RETURNS, MASK[:, 0], "index both"),
        (torch.ones(0), [], None, "empty"),
        (torch.ones(2), [1, math.inf], None, "finite"),
        (torch.ones(4), torch.tensor([-3e38, 3e38, 3e38, 3e38]), None, "overflow"),
        ([0.0] * 6, RETURNS, None, "torch.stack"),
    ],
)
def test_bad_input_is_named(log_probs, returns, mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CVaRSurrogateLoss(0.5)(log_probs, returns, mask)


@pytest.mark.parametrize(
    ("alpha", "returns", "message"),
    [
        (0.95, range(100), "alpha=0.05"),
        (0.1, range(10), r"alpha \* N <= 1"),
        (0.3, [0, 1] * 5, "ties"),
    ],
)
def test_a_likely_mistake_is_warned_of_once_at_the_callers_line(alpha, returns, message):
    def use():
        criterion = CVaRSurrogateLoss(alpha)
        for _ in range(3):
            criterion(torch.zeros(len(returns)), returns)

    with pytest.warns(CVaRWarning, match=message) as caught:
        use()
    assert [warning.filename for warning in caught] == [__file__]


def test_sound_use_gives_no_warning():
    with warnings.catch_warnings(action="error"):
        CVaRSurrogateLoss(1.0)(torch.zeros(6), RETURNS)
        MeanCVaRLoss(0.3)(torch.zeros(10), [0, 1] * 5)
        ImportanceWeightedCVaRLoss(0.1)(*torch.randn(3, 500))


def test_the_stats_outlive_the_callers_buffer_and_copies():
    criterion, returns = CVaRSurrogateLoss(0.5), torch.tensor(RETURNS).float()
    criterion(torch.zeros(6, requires_grad=True), returns)
    returns.zero_()
    for same in criterion, copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion)):
        assert (same.stats.var, repr(same)) == (4, "CVaRSurrogateLoss(alpha=0.5)")
