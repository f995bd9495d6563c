import gymnasium as gym
import numpy as np
import pytest

LEFT, RIGHT, DOWN, UP = range(4)


def positions(observations):
    cells = observations.reshape(-1, 8, 8)
    return cells.sum(2) @ np.arange(8), cells.sum(1) @ np.arange(8)


def play(choose, count=4000):
    env = gym.make_vec("cvar_envs:CVaR/GuardedMaze-v0", count)
    observations, _ = env.reset(seed=0)
    returns, lengths, live = np.zeros(count), np.zeros(count), np.ones(count, dtype=bool)
    while live.any():
        x, y = np.rint(positions(observations))
        walls = (x % 7 == 0) | (y % 7 == 0) | ((y == 5) & (abs(x - 4) <= 1))
        assert not (walls | ((x == 5) & (y >= 2) & (y <= 5))).any()
        observations, rewards, terminated, truncated, _ = env.step(choose(x, y))
        returns += rewards * live
        lengths += live
        live &= ~(terminated | truncated)
    return returns, lengths


def test_the_start_is_uniform_and_the_observation_bilinear():
    observations, _ = gym.make_vec("cvar_envs:CVaR/GuardedMaze-v0", 5000).reset(seed=0)
    assert np.allclose(observations.sum(1), 1)
    for axis in positions(observations):
        assert np.quantile(axis, [0, 0.5, 1]) == pytest.approx([0.6, 2.1, 3.6], abs=0.07)


def test_standing_still_costs_32_and_lasts_160_steps():
    returns, lengths = play(lambda x, y: np.full(len(x), LEFT), 50)
    assert set(returns) == {-32}
    assert set(lengths) == {160}


def test_the_guard_charges_a_fifth_of_short_paths_once():
    returns, lengths = play(
        lambda x, y: np.where(x == 6, np.where(y > 2, DOWN, UP), np.where(y > 1, DOWN, RIGHT))
    )
    charges = (17 - lengths - returns)[lengths <= 32]
    assert (charges > 1e-9).mean() == pytest.approx(0.2, abs=0.02)
    assert charges[charges > 1e-9].mean() == pytest.approx(32, rel=0.1)


def test_the_long_path_is_safe():
    def around(x, y):
        inside = np.where(x > 2, LEFT, UP)
        return np.where(x == 6, np.where(y < 2, UP, DOWN), np.where(y == 6, RIGHT, inside))

    returns, lengths = play(around, 500)
    assert (returns == 17 - lengths).mean() > 0.99
