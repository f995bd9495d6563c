from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from torch import nn
from torch.distributions import Normal

from torch_cvar import (
    Agent,
    CategoricalPolicy,
    CVaRSurrogateLoss,
    EpisodeSampler,
    GaussianPolicy,
    LinearSoftmaxPolicy,
    conditional_value_at_risk,
)
from toy_envs import AnySpaces, Countdown, Drift, Masked


@pytest.mark.parametrize("mode", AutoresetMode)
def test_no_lean_toward_short_episodes_and_no_reset_step(mode):
    make = partial(AsyncVectorEnv, [Countdown] * 2, autoreset_mode=mode)
    policy = CategoricalPolicy(1, 2, ())
    with EpisodeSampler(
        partial(SyncVectorEnv, [Countdown] * 2, autoreset_mode=mode), policy
    ) as own:
        batches = [own.sample(5, seed) for seed in range(80)]
    with EpisodeSampler(make, policy) as sampler:
        assert all(sampler.sample(5, seed).returns.equal(batches[seed].returns) for seed in (0, 1))
    returns = torch.cat([batch.returns for batch in batches])
    assert len(returns) == 400
    assert torch.equal(returns, torch.cat([batch.lengths for batch in batches]).double())
    assert returns.mean() == pytest.approx(10.5, abs=0.9)
    assert (returns.min(), returns.max()) == (1, 20)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_native_environment_gives_the_same_episodes_in_every_mode(mode):
    policy = CategoricalPolicy(2, 9)
    native = gym.make_vec("cvar_envs:CVaR/Betting-v0", 16, autoreset_mode=mode)
    singles = EpisodeSampler("CVaR/Betting-v0", policy, vectorization="sync", num_envs=16)
    assert torch.equal(
        EpisodeSampler(native, policy).sample(40, 1).returns, singles.sample(40, 1).returns
    )


OBSERVATIONS = [
    spaces.Box(-1, 1, (2, 3)),
    spaces.Discrete(3, start=-1),
    spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
    spaces.Dict(a=spaces.MultiDiscrete([2, 3]), b=spaces.Dict(c=spaces.MultiBinary(2))),
]
ACTIONS = [
    (spaces.Discrete(3, start=5), partial(CategoricalPolicy, num_actions=3)),
    (spaces.MultiDiscrete([2, 3]), partial(CategoricalPolicy, num_actions=5)),
    (spaces.Box(-0.1, 0.3, (2,)), partial(GaussianPolicy, low=[-0.1] * 2, high=[0.3] * 2)),
]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("actions", "make_policy"), ACTIONS)
@pytest.mark.parametrize("observations", OBSERVATIONS)
def test_any_spaces(observations, actions, make_policy, vectorized):
    make, policy = (
        partial(AnySpaces, observations, actions),
        make_policy(spaces.flatdim(observations)),
    )
    episodes = EpisodeSampler(SyncVectorEnv([make] * 3) if vectorized else make, policy).sample(
        20, 0
    )
    CVaRSurrogateLoss(0.5)(episodes.log_probs, episodes.returns).backward()
    assert episodes.lengths.tolist() == [3] * 20
    assert all(param.grad.any() for param in policy.parameters())


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
@pytest.mark.parametrize("way", ["observation", "info", "method"])
def test_masks_are_obeyed(way, mode):
    make = partial(Masked, way)
    env = SyncVectorEnv([make] * 4, autoreset_mode=mode) if mode else make
    episodes = EpisodeSampler(env, CategoricalPolicy(4 if way == "observation" else 1, 4)).sample(
        30
    )
    assert not episodes.log_probs.any()  # The one legal action has probability 1.
    assert episodes.returns.sum() > 30


class Constant(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.dropout = nn.Parameter(torch.zeros(1)), nn.Dropout(0.9)
        self.rows = 0

    def forward(self, observations):
        self.rows += len(observations) * torch.is_grad_enabled()
        return Normal(self.dropout(self.mean.expand(len(observations), 1)), 1)


def test_your_own_module_gets_the_true_gradient_from_the_tail_alone():
    policy = Constant()
    make = partial(AnySpaces, spaces.Box(0, 1), spaces.Box(-100, 100))
    episodes = EpisodeSampler(make, policy).sample(4000, seed=0)
    CVaRSurrogateLoss(0.25)(episodes.log_probs, episodes.returns).backward()
    assert -policy.mean.grad.item() == pytest.approx(3, rel=0.1)  # The return is N(3 mean, 3).
    assert policy.rows == 3 * 999
    assert policy.training


def test_a_clipped_action_has_its_exact_probability():
    choice = GaussianPolicy(1, [-1.0], [1.0])(torch.zeros(1, 1))
    inside = choice.log_prob(torch.linspace(-1, 1, 2001)[1:-1, None]).exp().sum() * 0.001
    on_bounds = choice.log_prob(torch.tensor([[-1.0], [1.0]])).exp().sum()
    assert (inside + on_bounds).item() == pytest.approx(1, abs=1e-3)
    assert (choice.sample((50_000,)).abs() == 1).float().mean() == pytest.approx(
        on_bounds.item(), abs=0.005
    )


def test_a_seed_fixes_the_batch_and_leaves_the_global_generator_alone():
    sampler = EpisodeSampler("CartPole-v1", CategoricalPolicy(4, 2), num_envs=4)
    before, whole = torch.get_rng_state(), sampler.sample(18, seed=1)
    assert torch.equal(torch.get_rng_state(), before)
    shards = [sampler.sample(18, seed=1, shard=(rank, 7)).returns for rank in range(7)]
    assert torch.equal(whole.returns, torch.cat(shards))
    assert not torch.equal(sampler.sample(18).returns, sampler.sample(18).returns)


def test_an_endless_environment_is_cut_on_request():
    cut = EpisodeSampler("toy_envs:Endless-v0", CategoricalPolicy(1, 2), max_steps=7).sample(1)
    assert cut.returns.item() == 7


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_your_own_tilted_dynamics(mode):
    env = SyncVectorEnv([Drift] * 32, autoreset_mode=mode) if mode else Drift
    sampler = EpisodeSampler(env, CategoricalPolicy(1, 2, ()))
    tilt = sampler.fit_tilt(CVaRSurrogateLoss(0.01), 2000, seed=0)
    assert tilt == pytest.approx(1.7, abs=0.3)  # The gradient's mass lies near a sum of -5.
    episodes = sampler.sample(2000, seed=1, tilt=tilt)
    cvar = conditional_value_at_risk(episodes.returns, 0.01, log_weights=episodes.log_weights)
    assert cvar == pytest.approx(-2.6652 * 3**0.5, abs=0.06)


def test_an_agent_plays_as_the_sampler_does():
    policy, env = CategoricalPolicy(4, 2), gym.make("CartPole-v1")
    agent = Agent(policy, env, greedy=True)
    observation, info = env.reset(seed=0)
    assert agent.start(observation, info) == policy(torch.tensor(observation[None])).argmax()
    masked = Masked("info")
    action = Agent(CategoricalPolicy(1, 4), masked).start(*masked.reset(seed=0))
    assert action == np.argmax(masked.mask)


@pytest.mark.parametrize(
    ("env", "policy", "options", "message"),
    [
        ("CartPole-v1", LinearSoftmaxPolicy(4), {}, "row of features for each action"),
        ("CartPole-v1", CategoricalPolicy(4, 3), {}, "logits of shape"),
        ("Pendulum-v1", CategoricalPolicy(3, 1), {}, "must return a torch Distribution"),
        ("CartPole-v1", CategoricalPolicy(4, 2), {"episodes": 0}, "episodes must be"),
        ("CartPole-v1", CategoricalPolicy(4, 2), {"seed": -1}, "seed must be"),
        ("toy_envs:Gamble-v0", CategoricalPolicy(1, 2), {"tilt": 1}, "no tilted dynamics"),
    ],
)
def test_misuse_is_named(env, policy, options, message):
    with pytest.raises(ValueError, match=message):
        EpisodeSampler(env, policy).sample(**{"episodes": 2} | options)
