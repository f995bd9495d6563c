import itertools

import gymnasium as gym
import numpy as np
import pytest

from cvar_envs.betting_optimum import betting_optimum


def play(actions, win_probability):
    env = gym.make("cvar_envs:CVaR/Betting-v0", win_probability=win_probability)
    env.reset(seed=0)
    return [(*step[0].tolist(), *step[1:3]) for step in map(env.step, actions)]


def test_stakes_stop_at_the_limit():
    assert play([4, 8, 8, 8, 8], 1.0)[::2] == [
        (24, 1, 8, False),
        (96, 3, 48, False),
        (256, 5, 64, True),
    ]


def test_ruin_and_the_sixth_round_end_the_game():
    assert play([1, 8], 0.0) == [(14, 1, -2, False), (0, 2, -14, True)]
    assert [step[-1] for step in play([0] * 6, 0.5)] == [False] * 5 + [True]


def test_four_bets_in_five_win():
    env = gym.make_vec("cvar_envs:CVaR/Betting-v0", 20_000)
    env.reset(seed=0)
    assert (env.step(np.ones(20_000, dtype=int))[1] > 0).mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.45, 0.7, 1.0])
def test_the_optimum_of_two_rounds_is_the_best_of_all_729_policies(alpha):
    best = -np.inf
    for first, won, lost in itertools.product(np.arange(9) / 8, repeat=3):
        ends = np.array([[1 + won, 1 - won], [1 + lost, 1 - lost]]) * [[1 + first], [1 - first]]
        hundred = np.sort(np.repeat(16 * ends.ravel() - 16, [64, 16, 16, 4]))
        best = max(best, hundred[: round(100 * alpha)].mean())
    assert betting_optimum(alpha, rounds=2).cvar == pytest.approx(best)
