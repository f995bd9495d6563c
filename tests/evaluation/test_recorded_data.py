from collections import Counter
from datetime import date, timedelta

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from rich import print as show
from scipy.stats import norm

from torch_cvar import CVaRWarning, Evaluation, compare, evaluate_policy
from torch_cvar.evaluation import Dependence, evaluation_table
from toy_markets import DAYS, DatedMarket, DrawingMarket, Market, follow, long, plain_returns

TRUE_CVAR = -(DAYS**0.5) * norm.pdf(norm.ppf(0.1)) / 0.1  # Of ten days' noise.


def windows(seed, count=3000, days=DAYS):
    noise = np.random.default_rng(seed).normal(size=count + days - 1)
    return np.convolve(noise, np.ones(days), "valid")


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


def width(result):
    return np.ptp(result.cvar_interval)


def test_intervals_hold_the_truth_on_overlapping_windows():
    covered = Counter()
    for seed in range(60):
        for ordered in True, None, False:
            result = Evaluation.of(windows(seed), 0.1, in_time_order=ordered)
            covered[ordered] += holds(result.cvar_interval, TRUE_CVAR)
            covered[ordered, "mean"] += holds(result.mean_interval, 0)
            covered[ordered, "var"] += holds(result.var_interval, DAYS**0.5 * norm.ppf(0.1))
    assert min(covered[True], covered[True, "mean"], covered[True, "var"]) >= 53
    assert covered[None] == covered[True]
    assert covered[False] < 45


@pytest.mark.parametrize("paired", [True, False])
def test_series_that_are_equally_safe_are_seldom_told_apart(paired):
    verdicts = [
        compare(windows(seed, 1500), windows(seed + 100, 1500), alpha=0.1, paired=paired).verdict
        for seed in range(20)
    ]
    assert verdicts.count("cannot tell") >= 18


def test_independent_returns_lose_little_by_being_in_time_order():
    returns = windows(0, days=1)
    plain, ordered = (Evaluation.of(returns, 0.1, in_time_order=x) for x in (None, True))
    assert plain.dependence is None
    assert 0.8 < width(ordered) / width(plain) < 1.25


def test_a_small_independent_tail_gets_no_interval():
    with pytest.warns(CVaRWarning, match="independent tail is too small"):
        assert Evaluation.of(windows(0, 1000, 100), 0.1, in_time_order=True).cvar_interval is None


@given(st.integers(12, 60), st.integers(1, 3), st.floats(1, 30))
def test_blocks_match_a_plain_loop(scenarios, repeats, reach):
    found = Dependence(scenarios, repeats, scenarios, 1, 1, reach)
    series, size = windows(0, scenarios * repeats), found.block * repeats
    plain = [np.roll(series, -start * repeats)[:size].mean() for start in range(scenarios)]
    np.testing.assert_allclose(found.block_means(series), plain, atol=1e-12)
    (places,) = found.resampled(np.random.default_rng(0), 1)
    assert len(places) == len(series)
    assert (np.diff(places[:size]) % len(series) == 1).all()


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"batched": True, "num_envs": 7},
        {"batched": True, "vectorization": "async", "num_envs": 3},
    ],
)
def test_each_scenario_is_played_once_as_in_a_plain_loop(how):
    scenarios = [*range(0, 400, 3), 1000]
    result = evaluate_policy(lambda x: np.sign(x[..., :1]), Market, 0.5, scenarios=scenarios, **how)
    np.testing.assert_allclose(result.returns, plain_returns(Market(), follow, scenarios))
    assert result.scenarios == scenarios
    assert result.replay(1000).returns_so_far[-1] == pytest.approx(result.returns[-1].item())


def test_repeats_of_a_scenario_are_not_independent_evidence():
    options = {"env_kwargs": {"slippage": 0.01}, "scenarios": range(0, 2000, DAYS), "alpha": 0.2}
    once, often = (evaluate_policy(long, Market, episodes=n, **options) for n in (None, 1100))
    assert Counter(often.scenarios) == dict.fromkeys(once.scenarios, 5)
    assert len(often.returns.unique()) == 1000
    assert 0.8 < width(often) / width(once) < 1.25


def test_the_worst_are_listed_by_date_and_a_crash_only_once():
    market = DatedMarket()
    market.moves[[100, 400]] = -100, -50
    dates = [date(2000, 1, 1) + timedelta(day) for day in range(600)]
    result = evaluate_policy(long, lambda: market, 0.1, scenarios=dates)
    for row, crash in zip(result.worst(2), (100, 400), strict=True):
        assert (
            row["from"] <= dates[crash - DAYS + 1] <= row["scenario"] <= dates[crash] <= row["to"]
        )
        assert row["count"] >= DAYS
        assert result.replay(row["scenario"]).returns_so_far[-1] == pytest.approx(row["return"])


class DropsOptions(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"scenario": 0})


@pytest.mark.parametrize("env", [DrawingMarket, lambda: DropsOptions(Market()), "CartPole-v1"])
def test_an_environment_that_ignores_its_scenario_is_refused(env):
    with pytest.raises(ValueError, match="ignores its scenario"):
        evaluate_policy("random", env, scenarios=range(300))


def test_an_error_names_its_scenario():
    with pytest.raises(IndexError, match="in the scenario 290"):
        evaluate_policy(long, Market, scenarios=range(300), env_kwargs={"days": 300})


def test_scenarios_and_conditions_both_reach_the_environment():
    options = {"scenarios": range(300), "conditions": "shock=Bernoulli(0.5)"}
    result = evaluate_policy(long, Market, 0.5, importance_sampling=False, **options)
    shocks = (plain_returns(Market(), long, range(300)) - result.returns.numpy()) / DAYS
    assert set(shocks.round(6)) == {0, 1}


def test_evaluations_of_different_scenarios_are_not_paired():
    early, late = (
        evaluate_policy(long, Market, 0.5, scenarios=range(x, x + 300)) for x in (0, 300)
    )
    assert not compare(early, late).paired
    with pytest.raises(ValueError, match="different scenarios"):
        compare(early, late, paired=True)


@pytest.mark.parametrize(
    "policy", [long, torch.nn.Sequential(torch.nn.Linear(6, 1), torch.nn.Tanh())]
)
def test_repeated_episodes_are_counted_and_listed_once(policy, capsys):
    result = evaluate_policy(policy, DrawingMarket, 0.1, 300, env_kwargs={"days": 40})
    counts = Counter(result.returns.numpy().round(4))
    assert result.distinct == len(counts) == 30
    assert [row["count"] for row in result.worst(8)] == [counts[x] for x in sorted(counts)[:8]]
    show(evaluation_table({"rule": result}))
    assert "300 episodes (30 distinct)" in capsys.readouterr().out


def test_episodes_that_only_share_a_return_are_distinct():
    assert evaluate_policy(lambda x: 0, "CartPole-v1", 0.1, 200).distinct == 200


@pytest.mark.filterwarnings("ignore:The CVaR has no interval")
def test_a_slow_trend_does_not_group_episodes_that_share_no_days():
    market = Market()
    market.moves += 5 * np.sin(np.arange(len(market.moves)) / 50)
    rows = evaluate_policy(long, market, 0.2, scenarios=range(600)).worst(3)
    assert (
        max(max(row["scenario"] - row["from"], row["to"] - row["scenario"]) for row in rows)
        == DAYS - 1
    )
