import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, strategies as st

from cvar_envs.wrappers import CapReturn, ObserveReturn


@given(st.floats(-40, 60), st.integers(0, 10**6))
def test_the_rewards_add_up_to_the_capped_return(cap, seed):
    env = CapReturn(ObserveReturn(gym.make("CVaR/Betting-v0")), cap)
    env.action_space.seed(seed)
    for episode in range(2):
        observation, _ = env.reset(seed=seed + episode)
        assert observation[-1] == 0
        paid, ended = 0.0, False
        while not ended:
            observation, reward, ended, _, info = env.step(env.action_space.sample())
            paid += reward
            assert observation[-1] == pytest.approx(observation[0] - 16, abs=1e-4)
        assert info["raw_return"] == pytest.approx(observation[-1])
        assert paid == pytest.approx(min(info["raw_return"], cap))


def test_a_new_cap_waits_for_the_next_episode():
    env = CapReturn(gym.make("CartPole-v1"), 1.5)
    env.reset(seed=0)
    env.cap = 0.25
    assert [env.step(0)[1] for _ in range(3)] == [1, 0.5, 0]
    env.reset()
    assert env.step(0)[1] == 0.25


@pytest.mark.parametrize(
    "env_id", ["CVaR/Tetris-v0", "Blackjack-v1", "FrozenLake-v1", "Pendulum-v1"]
)
def test_the_observation_lies_in_its_space(env_id):
    env = gym.make(ObserveReturn(gym.make(env_id)).spec)
    env.reset(seed=0)
    observation, reward, *_ = env.step(np.zeros_like(env.action_space.sample())[()])
    assert env.observation_space.contains(observation)
    so_far = observation["return"] if isinstance(observation, dict) else observation
    assert so_far[-1] == pytest.approx(reward)
