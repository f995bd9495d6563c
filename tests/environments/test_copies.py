"""Copies are independent and repeatable, and end where they should."""

import random
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from torch_cvar import (
    CategoricalPolicy,
    CVaRWarning,
    EpisodeSampler,
    GaussianPolicy,
    evaluate,
    train,
)
from torch_cvar.rollouts._independence import copies_move_together
from toy_envs import Careless, Countdown, Endless, History, Scripted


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
    assert evaluate(sampler(Endless, max_steps=9), 2, 1).as_dict()["cut"] == 2
    assert [evaluate(sampler(Scripted, max_steps=n), 4, 1).cut for n in (2, 3)] == [4, 0]


class Balancing(torch.nn.Module):
    def forward(self, seen):
        push = seen @ torch.tensor([0.1, 0.5, 10, 2])
        return torch.stack([-push, push], 1)


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
@pytest.mark.parametrize("limit", [800, 1200])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_make_vecs_limit_replaces_the_registered_one(mode, limit):
    env = gym.make_vec("CartPole-v1", 2, mode, max_episode_steps=limit)
    result = evaluate(EpisodeSampler(env, Balancing()), 2, 1, greedy=True)
    assert (result.mean, result.cut) == (limit, 0)


def test_an_attribute_is_no_reason_to_end_an_episode():
    def make(kind):
        env = kind()
        env.max_episode_steps = 2
        return env

    result = evaluate(sampler(partial(make, Scripted)), 4, 1)
    assert (result.mean, result.cut) == (3, 0)


class Helped(Scripted):
    def __init__(self):
        self.markets = [SimpleNamespace(rng=np.random.default_rng(0))]

    def reward(self, action):
        return self.markets[0].rng.normal()


class Hidden(Scripted):
    def __init__(self):
        rng = np.random.default_rng(0)
        self.reward = lambda action: rng.normal()


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
def test_a_helpers_generator_is_seeded():
    assert len(evaluate(sampler(Helped), 100, 0.2).returns.unique()) == 100


def test_copies_that_would_repeat_each_other_give_way_to_one():
    with pytest.warns(CVaRWarning, match="single copy.*carries state"):
        result = evaluate(sampler(History), 1000, 0.2)
    assert (result.mean, result.cvar) == (-10, -50)
    with pytest.warns(CVaRWarning, match="carries state"):
        assert len(evaluate(sampler(Hidden), 100, 0.2).returns.unique()) == 100


@pytest.mark.parametrize("kind", [History, Helped])
def test_a_vector_of_such_copies_is_refused(kind):
    with pytest.raises(ValueError, match="carries state.*give a single environment"):
        evaluate(sampler(SyncVectorEnv([kind] * 8)), 200, 0.2)


@pytest.mark.parametrize("algorithm", ["capped-ppo", "gcvar"])
def test_training_goes_through_such_data_in_order_too(algorithm, tmp_path):
    sizes = {"iterations": 2, "episodes": 200, "eval_episodes": 10, "final_episodes": 10}
    with pytest.warns(CVaRWarning, match="single copy"):
        run = train(History, alpha=0.2, algorithm=algorithm, run_dir=tmp_path, quiet=True, **sizes)
    assert run.history["batch/cvar"][:, 1].tolist() == [-50, -50]
    assert run.history["batch/mean"][:, 1].tolist() == [-10, -10]


def test_shared_luck_shows_in_the_returns_whatever_its_cause():
    copies = [Hidden() for _ in range(8)]  # There is no spare one to try.
    with pytest.raises(ValueError, match="draw the same random numbers"):
        sampler(SyncVectorEnv([lambda env=env: env for env in copies])).sample(200, 0)


class Counting(Countdown):
    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return super().reset(seed=seed)


class OwnEntropy(Scripted):
    def reward(self, action):
        return np.random.default_rng().normal()


@pytest.mark.filterwarnings("error::torch_cvar.CVaRWarning")
@pytest.mark.parametrize(
    "env", [Counting, OwnEntropy, Scripted, lambda: gym.wrappers.NormalizeObservation(Countdown())]
)
def test_harmless_state_and_chance_get_no_warning(env):
    assert evaluate(sampler(env), 100, 0.2).episodes == 100


def test_a_factory_with_no_spare_copy_still_works():
    for make in (lambda pop: pop), (lambda pop: SyncVectorEnv([pop] * 4)):
        left = [Scripted() for _ in range(4)]
        assert evaluate(sampler(make(left.pop), num_envs=4), 20, 0.5).mean == 3


def test_independent_rare_outcomes_are_not_taken_for_shared_luck():
    random = np.random.default_rng(0)
    for size, chance in (2, 0.01), (4, 0.01), (32, 0.002), (32, 0.5):
        batches = (1.0 * (random.random(256) < chance) for _ in range(300))
        assert not any(copies_move_together(returns, size) for returns in batches)


@pytest.mark.parametrize(
    ("env", "policy"),
    [
        (Careless, partial(CategoricalPolicy, 1, 2)),
        ("CVaR/Betting-v0", partial(CategoricalPolicy, 2, 9)),
        ("CVaR/Hedging-v0", partial(GaussianPolicy, 3, [0.0], [1.0])),
    ],
)
def test_an_episode_depends_on_its_number_alone(env, policy):
    policy = policy()
    whole = EpisodeSampler(env, policy).sample(40, 5).returns
    assert len(whole.unique()) > 10
    for copies, count in (1, 9), (3, 20), (7, 40):
        part = EpisodeSampler(env, policy, num_envs=copies).sample(count, 5).returns
        torch.testing.assert_close(part, whole[:count], rtol=0, atol=1e-6)


def test_an_environment_that_rewinds_whenever_it_is_seeded_is_refused():
    class Days(Scripted):
        day = 0

        def __init__(self, rewinds):
            self.rewinds = rewinds

        def reset(self, *, seed=None, options=None):
            self.day = 0 if self.rewinds and seed is not None else self.day + 1
            return super().reset(seed=seed)

        def reward(self, action):
            return self.day % 2

    with pytest.raises(ValueError, match="goes back to its first episode"):
        sampler(partial(Days, True))
    assert evaluate(sampler(partial(Days, False), num_envs=1), 10, 1).mean == 1.5
