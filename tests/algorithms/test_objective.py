"""The parts of the capped objective, against plain loops, sampling, autograd and exact answers."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, strategies as st
from torch.nn.functional import softplus

from torch_cvar import conditional_value_at_risk, train, value_at_risk
from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped import Batch, _replay
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.algorithms.capped._critic import Utility, fit_values, values_and_slopes
from torch_cvar.algorithms.capped._hidden_state import HiddenStateCheck
from torch_cvar.algorithms.capped._lambda import AdaptiveLambda
from torch_cvar.algorithms.capped._networks import RunningSize, UpdatePlan, ValueNetwork
from torch_cvar.algorithms.capped._recent import RecentEpisodes
from torch_cvar.algorithms.capped._replay import ReplayBuffer
from torch_cvar.algorithms.capped._rows import Corrections, Rows
from torch_cvar.algorithms.capped._trainers import greedy_weights
from torch_cvar.environments import Actions, Encoder
from torch_cvar.policies import Actor, GeneratorNoise
from torch_cvar.policies.kernels import Minibatches

RANDOM = np.random.default_rng


def rows_of(ended, first=0):
    """One copy's steps. Each row's reward is its number."""
    numbers, valid = first + np.arange(len(ended), dtype=float), np.ones(len(ended), bool)
    valid[-1] = False
    column, zeros = np.float32(numbers[:, None]), 0 * numbers
    steps = np.c_[numbers, numbers], column, numbers, ended & valid, valid
    return Rows(*steps, zeros, zeros, None, column, column[:, 0])


@given(st.integers(0, 999), st.floats(0, 1))
def test_advantages_are_the_decayed_sums_of_errors_with_truncated_ratios(seed, decay):
    random = RANDOM(seed)
    rows, errors, ratios = rows_of(random.random(8) < 0.3), *random.lognormal(size=(2, 8))
    wanted = np.zeros(7)
    for start in range(7):
        for step in range(start, 7):
            trace = np.minimum(ratios[start + 1 : step + 1], 1).prod()
            wanted[start] += decay ** (step - start) * trace * errors[step]
            if rows.ended[step]:
                break
    assert Corrections.of(rows, ratios).advantages(errors, decay)[:7] == pytest.approx(wanted)


@pytest.mark.parametrize("upper_slope", [0.0, 0.3, 1.0])
def test_a_value_is_the_expected_utility_of_a_logistic_return(upper_slope):
    outputs, budgets = np.float32(RANDOM(0).normal(size=(5, 2))), RANDOM(1).normal(size=5)
    draws = outputs[:, 0] + np.exp(outputs[:, 1] - 1.5) * RANDOM(2).logistic(size=(400_000, 1))
    values, slopes = values_and_slopes(outputs, budgets, utility := Utility(upper_slope))
    assert values == pytest.approx(utility(draws - budgets).mean(0), abs=0.01)
    assert slopes == pytest.approx(np.where(draws < budgets, 1, upper_slope).mean(0), abs=0.01)


def test_the_critics_gradient_is_that_of_the_squared_error_over_the_slope():
    critic, random, utility = ValueNetwork(3, Ranks()), RANDOM(0), Utility(0.1)
    critic._layers[-1].weight.data.normal_(0, 0.1)
    states, (budgets, targets) = np.float32(random.normal(size=(9, 3))), random.normal(size=(2, 9))
    fitting, weights = UpdatePlan(Minibatches.of([np.arange(9)], 1), 0.1, 0.0), random.random(9)
    critic.fit(fit_values, fitting, weights, states, budgets, targets, utility)
    centre, log_width = critic._layers(torch.tensor(states)).unbind(1)
    width = (log_width - 1.5).exp()
    gap = torch.tensor(budgets) - centre
    values = -0.1 * gap - 0.9 * width * softplus(gap / width)
    (slopes,) = torch.autograd.grad(values.sum(), centre, retain_graph=True)
    loss = 0.1 * (torch.tensor(weights) * (values - torch.tensor(targets)) ** 2 / 2 / slopes).sum()
    wanted = torch.autograd.grad(loss, list(critic._layers.parameters()))
    torch.testing.assert_close(critic._adam.gradients, list(wanted))


def caps_after(returns, alphas):
    recent, caps = RecentEpisodes(), CapDistribution(np.array(alphas))
    recent.add(np.c_[returns, np.ones(len(returns))])
    caps.update(recent)
    return caps


@given(st.integers(0, 999))
def test_the_best_cap_for_fixed_returns_is_their_var(seed):
    returns, alphas = RANDOM(seed).normal(size=2000), np.array([0.02, 0.1, 0.5])
    caps = caps_after(returns, alphas)
    values = np.minimum(returns - caps.candidates()[:, None], 0).mean(1)
    caps.choose(values, 1 / alphas, rate=1)
    wanted = [value_at_risk(returns, alpha).item() for alpha in alphas]
    assert caps.best == pytest.approx(wanted, abs=np.diff(caps.candidates()).max())


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.floats(0, 1))
def test_drawn_caps_follow_the_scale_and_level_of_the_returns(scale, level, progress):
    returns, drawn = RANDOM(0).exponential(size=200), []
    for factor, shift in (1, 0), (scale, level * scale):
        caps = caps_after(factor * returns + shift, [0.1])
        caps.best[:] = caps.middle
        drawn.append((caps.draw(50, progress, RANDOM(1)) - shift) / factor)
    assert drawn[1] == pytest.approx(drawn[0], abs=1e-6)


def test_the_range_reaches_under_the_cvar_of_disasters_that_fill_little_of_the_tail():
    returns = np.r_[np.full(10, -100.0), RANDOM(0).normal(size=190)]
    cvar = conditional_value_at_risk(returns, 0.2).item()
    assert 1.4 * cvar < caps_after(returns, [0.2]).knots[0] < cvar < -25


def test_a_batch_with_a_disaster_is_not_scaled_down_to_the_size_of_the_others():
    size, calm = RunningSize(Ranks()), np.ones(100)
    size.update(calm)
    assert 3 / size.update(3 * calm) > 2


def test_caps_span_the_returns_at_first_and_then_close_in():
    caps = caps_after(returns := RANDOM(0).normal(size=200), [0.1])
    caps.best[:] = -1
    first, last = (caps.draw(2000, progress, RANDOM(0)) for progress in (0, 1))
    assert first.min() < np.quantile(returns, 0.05) < np.quantile(returns, 0.95) < first.max()
    assert np.median(np.abs(last + 1)) < 0.1


@pytest.mark.parametrize(
    ("thin_tail", "alpha", "value", "bottom"),
    [(False, 1e-4, -50, -1000), (True, 1e-4, -50, -50), (True, 5e-3, -300, -300)],
)
def test_a_thin_tails_range_starts_from_the_best_value(thin_tail, alpha, value, bottom):
    """The disaster's chance is 1 in 4,000, so it fills the thinner tail alone."""
    returns, recent = np.r_[-1000, RANDOM(0).normal(size=199)], RecentEpisodes()
    recent.add(np.c_[returns, np.ones(200), np.r_[-3, np.zeros(199)]])
    caps = CapDistribution(np.array([alpha]))
    caps.best[:], caps.value = -5, value
    for _ in range(100):
        caps.update(recent, thin_tail=thin_tail)
    assert 1.4 * bottom < caps.knots[0] < bottom


def test_greedy_weights_match_their_expectation_over_the_second_draw():
    chances, actions = np.array([0.7, 0.28, 0.02]), Actions(spaces.Discrete(3))
    module = torch.nn.Linear(1, 3)
    module.bias.data = torch.tensor(chances).log().float()
    inputs, taken = np.zeros((30_000, 1), np.float32), np.arange(30_000) % 3
    batch, logs = Batch(rows_of(np.zeros(30_000, bool)), inputs, None), np.log(chances)[taken]
    with torch.no_grad():
        weights = greedy_weights(
            Actor(module, actions), batch, logs, GeneratorNoise(RANDOM(0), None)
        )
    wanted = np.minimum(chances[:, None] / chances, 1) ** 2 @ chances
    assert weights.reshape(-1, 3).mean(0) == pytest.approx(wanted, rel=0.2)


@pytest.mark.parametrize(("bias", "least", "most"), [(0, 0, 0.35), (1, 0.9, 1)])
def test_lambda_rises_where_errors_persist(bias, least, most):
    rule, random = AdaptiveLambda(Ranks()), RANDOM(0)
    corrections = Corrections.of(rows_of(np.arange(4000) % 100 == 99), np.ones(4000))
    for _ in range(30):
        errors = random.normal(size=4000) + bias * random.normal(size=40).repeat(100)
        rule.update(errors, corrections)
    assert least <= rule.value <= most


def test_lambda_stays_low_after_a_few_batches_of_large_persistent_errors():
    rule, random = AdaptiveLambda(Ranks()), RANDOM(0)
    corrections = Corrections.of(rows_of(np.arange(4000) % 100 == 99), np.ones(4000))
    for size, bias in [(1, 0)] * 100 + [(100, 0.2)] * 3:
        errors = random.normal(size=4000) + bias * random.normal(size=40).repeat(100)
        rule.update(size * errors, corrections)
    assert rule.bias == 0


def checked_for_hidden_state(check, signal, unit=1.0):
    """Follows batches whose errors are noise, plus `signal` of the return so far and the cap."""
    random = RANDOM(0)
    for _ in range(40):
        so_far, caps, noise = random.normal(size=(3, 4000))
        errors = noise + 0.3 * signal(so_far, caps)
        check.update(errors, unit * (so_far + 9), unit * caps, np.ones(4000))
    return check.gain


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("signal", "gain"),
    [
        (lambda so_far, caps: so_far + caps, 1),  # All that the budget leaves out of the return.
        (lambda so_far, caps: so_far - caps, 0),  # The critic misjudges the budget,
        (lambda so_far, caps: so_far, 0),  # or something in the observation.
        (lambda so_far, caps: 0, 0),
    ],
)
def test_only_errors_that_follow_the_return_and_the_cap_show_a_hidden_state(signal, gain, unit):
    assert checked_for_hidden_state(HiddenStateCheck(Ranks()), signal, unit) == gain


def test_a_hidden_state_is_found_after_a_bad_start_and_is_not_forgotten():
    check, errors = HiddenStateCheck(Ranks()), RANDOM(0).normal(size=100)
    check.update(errors, 1e-15 * errors, -errors, np.ones(100))  # No reward has come yet.
    assert checked_for_hidden_state(check, np.add) == 1
    assert checked_for_hidden_state(check, lambda so_far, caps: 0) == 1


@pytest.mark.parametrize(("length", "size"), [(200, 4096), (300, 5120), (500, 8192)])
def test_an_update_replays_more_where_episodes_are_long(length, size, monkeypatch, tmp_path):
    sizes, join = [], ReplayBuffer.joined_to

    def counted(*arguments):
        sizes.append((rows := join(*arguments)).valid.sum())
        return rows

    monkeypatch.setattr(ReplayBuffer, "joined_to", counted)
    options = {"batch_steps": 2048, "iterations": 6, "num_envs": 4, "choice_steps": 0}
    options |= {"eval_every": 100, "eval_episodes": 1, "final_episodes": 10, "alpha": 1}
    train("Pendulum-v1", env_kwargs={"max_episode_steps": length}, run_dir=tmp_path, **options)
    assert sizes[-1] == pytest.approx(size, rel=0.08)  # A stretch stops at its rollout's end.


def test_replay_gives_unbroken_stretches_and_forgets_the_oldest(monkeypatch):
    monkeypatch.setattr(_replay, "_MOST_BYTES", 30_000)
    actions, random = spaces.Discrete(2), RANDOM(0)
    buffer = ReplayBuffer(Encoder(spaces.Box(0, 1e4, (1,)), actions), Actions(actions), Ranks())

    def played(first):
        return rows_of(random.random(100) < 0.1, first)

    for first in range(0, 2000, 100):
        buffer.add(played(first))
    assert sum(block.numel() for block in buffer.state_dict()["blocks"]) <= 30_000
    rows = buffer.joined_to(played(2000), 400, random)
    assert rows.masks is None
    assert np.array_equal(np.isnan(rows.caps), rows.rewards < 2000)
    assert np.array_equal(rows.observations[:, 0], rows.rewards)
    assert np.array_equal(rows.actions[:, 0], rows.rewards)
    assert np.all(np.diff(rows.rewards)[rows.valid[:-1]] == 1)
    assert not rows.valid[-1]
    assert rows.valid.sum() > 350
    assert 1000 < rows.rewards.min() < 1900
