"""Copies are independent and repeatable, and end where they should."""

import random
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from torch_cvar import CategoricalPolicy, CVaRWarning, EpisodeSampler, evaluate
from torch_cvar.interface import Environments, _environments
from toy_envs import Careless, Endless, Scripted


def sampler(env, inputs=1, actions=2, **options):
    return EpisodeSampler(env, CategoricalPolicy(inputs, actions, ()), **options)


class OwnGenerator(Scripted):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def reward(self, action):
        return self.rng.normal()


class Unseeded(Scripted):
    def reset(self):
        self.steps = 0
        return self.observe()

    def reward(self, action):
        return self.np_random.normal()


@pytest.mark.parametrize(
    ("env", "way"),
    [(Careless, "sync"), (Careless, "async"), (OwnGenerator, "sync"), (Unseeded, "sync")],
)
def test_episodes_are_distinct_and_repeat_and_the_callers_state_stays(env, way):
    with sampler(env, vectorization=way) as playing:
        np.random.seed(1), random.seed(1), torch.manual_seed(1)
        first = playing.sample(40, 0, greedy=True).returns
        after = np.random.random(), random.random(), torch.rand(())
        assert first.equal(playing.sample(40, 0, greedy=True).returns)
    np.random.seed(1), random.seed(1), torch.manual_seed(1)
    assert after == (np.random.random(), random.random(), torch.rand(()))
    assert len(first.unique()) == 40


def test_one_instance_is_one_copy():
    env = Scripted()
    for source in (lambda: env), (lambda: TimeLimit(env, 5)):
        assert sampler(source).sample(9).returns.tolist() == [3] * 9
    with pytest.raises(ValueError, match="one and the same"):
        sampler(SyncVectorEnv([lambda: env] * 2))


def test_heavy_copies_are_fewer(monkeypatch):
    class Heavy(Scripted):
        def __init__(self):
            self.table = np.ones(40 * 2**17)  # 40 MB

    monkeypatch.setattr(_environments, "_MEMORY", 200 * 2**20)
    assert [Environments(env).most_copies for env in (Heavy, Scripted)] == [4, 32]


def limited():
    return gym.Wrapper(TimeLimit(Endless(), 1500))


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
@pytest.mark.parametrize(
    ("env", "options"),
    [
        (limited, {}),
        (partial(SyncVectorEnv, [limited]), {}),
        (Endless, {"env_kwargs": {"max_episode_steps": 1500}}),
        ("toy_envs:Endless-v0", {"env_kwargs": {"max_episode_steps": 1500}}),
    ],
)
def test_a_time_limit_is_found(env, options):
    result = evaluate(sampler(env, **options), 1, 1)
    assert (result.mean, result.cut) == (1500, 0)


def test_makes_keywords_mean_the_same_for_a_native_vector_environment():
    options = {"max_episode_steps": 2, "disable_env_checker": True}
    betting = sampler("CVaR/Betting-v0", 2, 9, env_kwargs=options)
    episodes = betting.sample(50)
    assert betting.envs.native
    assert (episodes.lengths.max(), episodes.cut.sum()) == (2, 0)
    assert sampler("CartPole-v1", 4, env_kwargs={"max_episode_steps": -1}).envs.time_limit is None


def test_cut_episodes_are_counted():
    with pytest.warns(CVaRWarning, match="cut at 1000"):
        assert evaluate(sampler(Endless), 2, 1).as_dict()["cut"] == 2
    assert [evaluate(sampler(Scripted, max_steps=n), 4, 1).cut for n in (2, 3)] == [4, 0]
