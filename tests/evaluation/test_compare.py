"""`compare`, for logged returns and for policies."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings, strategies as st
from scipy import stats

from torch_cvar import Evaluation, compare, evaluate_policy

RANDOM = np.random.default_rng


class Weather(gym.Env):
    """One step, with much luck that no action changes. Action 1 adds a quarter."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.np_random.normal(0, 10) + action / 4, True, False, {}


@pytest.fixture(autouse=True)
def _few_shuffles(monkeypatch):
    monkeypatch.setattr("torch_cvar.evaluation._comparison._SHUFFLES", (40, 40))


def test_unpaired_intervals_cover_the_true_differences_at_their_level():
    random, alpha, covered = RANDOM(0), 0.1, []
    cvar_gap = -0.5 + 2 * stats.norm.pdf(stats.norm.ppf(alpha)) / alpha
    for _ in range(150):
        # Sorted, as logs may be. Pairing them by position would make the intervals far too narrow.
        before, after = np.sort(random.normal(0, 3, 500)), np.sort(random.normal(-0.5, 1, 500))
        found = compare(before, after, alpha=alpha)
        (low, high), (least, most) = found.cvar_interval, found.mean_interval
        covered.append([low < cvar_gap < high, least < -0.5 < most])
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.045)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(100, 300), st.floats(-3, 3))
def test_swapping_the_two_mirrors_the_result(seed, count, shift):
    first, second = RANDOM(seed).normal(size=200), RANDOM(seed + 1).normal(shift, 2, count)
    found, swapped = compare(first, second, alpha=0.1), compare(second, first, alpha=0.1)
    assert found.cvar_difference == -swapped.cvar_difference
    assert found.cvar_interval[0] < found.cvar_difference < found.cvar_interval[1]
    assert found.verdict == "cannot tell" or found.verdict != swapped.verdict


def test_pairing_finds_a_gain_that_shared_luck_hides():
    luck = RANDOM(0).normal(0, 10, 400)
    assert compare(luck, luck + 0.25).verdict == "cannot tell"
    assert compare(luck, (luck + 0.25).tolist(), paired=True).verdict == "safer"
    with pytest.raises(ValueError, match="as many, got 400 and 399"):
        compare(luck, luck[1:], paired=True)


def test_policies_meet_the_same_episodes():
    found = compare(lambda _: 0, lambda _: 1, Weather, 0.1, 200)
    assert (found.verdict, found.paired) == ("safer", True)
    assert (found.cvar_difference, found.mean_difference) == pytest.approx((0.25, 0.25))
    assert found.candidate.cvar == pytest.approx(found.candidate.returns.sort().values[:20].mean())
    assert json.loads(json.dumps(found.as_dict()))["baseline"]["episodes"] == 200


def test_evaluations_are_paired_only_if_they_share_their_episodes():
    first, same, other = (
        evaluate_policy(lambda _, a=action: a, Weather, 0.1, 200, seed)
        for action, seed in ((0, 0), (1, 0), (1, 1))
    )
    assert (compare(first, same).paired, compare(first, other).paired) == (True, False)
    assert compare(first, same, alpha=0.5).baseline == Evaluation.of(first.returns, 0.5)
    with pytest.raises(ValueError, match="choose one with alpha"):
        compare(first, Evaluation.of(same.returns, 0.5))


@pytest.mark.parametrize("noise", [0, 1])
def test_a_short_log_that_missed_the_disasters_is_not_called_safer(noise):
    random = RANDOM(0)
    long, short, longer = (noise * random.normal(size=count) for count in (6000, 200, 6000))
    long[::300] -= 50
    assert compare(long, short).verdict == "cannot tell"
    assert compare(long, longer).verdict == "safer"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(200), 0.1), "env is for playing a policy"),
        (([1.0, np.nan],), "the candidate is no array"),
        ((np.ma.masked_equal([1.0, -999], -999),), "masked values"),
        ((np.ones(200), None, 0.001), "under one episode"),
    ],
)
def test_logs_that_would_mislead_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(np.ones(200), *arguments)
