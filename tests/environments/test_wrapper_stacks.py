"""A chain of wrappers plays as it does in a plain loop, and is left as it was built."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from hypothesis import given, settings, strategies as st

from torch_cvar import EpisodeSampler
from torch_cvar.environments._chains import layers
from torch_cvar.rollouts import Request, block_seeds


class Stall(gym.Env):
    observation_space, action_space = spaces.Box(-9, 9, (2,)), spaces.Discrete(2)
    price = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        reward = self.price * (1 + action) + self.np_random.normal()
        return self.observe(), reward, bool(self.np_random.random() < 0.3), False, {}

    def observe(self):
        return np.float32(self.np_random.uniform(-1, 1, 2))


class SetsPrice(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.env.price = -100
        return self.env.reset(seed=seed, options=options)


class ReadsPrice(gym.RewardWrapper):
    def reward(self, reward):
        return reward + (self.env.price if isinstance(self.env, Stall) else 7)


class Repeats(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        if first[2] or first[3]:
            return first
        observation, reward, *rest = self.env.step(action)
        return observation, first[1] + reward, *rest


class Slows(gym.Wrapper):
    """Every other step only waits, so episodes outlast a time limit further in."""

    def reset(self, *, seed=None, options=None):
        self.last, info = self.env.reset(seed=seed, options=options)
        self.waited = False
        return self.last, info

    def step(self, action):
        self.waited = not self.waited
        if self.waited:
            return self.last, 0.5, False, False, {}
        self.last, *rest = self.env.step(action)
        return self.last, *rest


class SplitsReward(gym.RewardWrapper):
    def reward(self, reward):
        return np.array([reward, 1.0])


class OldInterface(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or truncated, info


class NewInterface(gym.Wrapper):
    def step(self, action):
        observation, reward, done, info = self.env.step(action)
        return observation, reward, done, False, info


WRAPPERS = {
    "sets": SetsPrice,
    "reads": ReadsPrice,
    "repeats": Repeats,
    "slows": Slows,
    "sums": lambda env: wrappers.TransformReward(SplitsReward(env), np.sum),
    "converts": lambda env: NewInterface(OldInterface(env)),
    "limit": partial(wrappers.TimeLimit, max_episode_steps=3),
    "order": wrappers.OrderEnforcing,
    "clip": partial(wrappers.ClipReward, min_reward=-150, max_reward=2),
    "stack": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
    "negate": lambda env: wrappers.TransformObservation(env, np.negative, None),
}
VECTORS = [
    partial(kind, autoreset_mode=mode)
    for kind in (SyncVectorEnv, AsyncVectorEnv, partial(AsyncVectorEnv, shared_memory=False))
    for mode in AutoresetMode
]


class BySign(torch.nn.Module):
    def forward(self, seen):
        return torch.stack([-seen[:, -1], seen[:, -1]], 1)


def by_a_plain_loop(env, count):
    first, returns = block_seeds(Request(count, 0), 0, count)[1], []
    for seed in range(first, first + count):
        (observation, _), total, ends = env.reset(seed=seed), 0.0, []
        while not any(ends):
            observation, reward, *ends, _ = env.step(int(observation[-1] > 0))
            total += reward
        returns.append(total)
    return returns


def by_the_sampler(env, count, **options):
    with EpisodeSampler(env, BySign(), **options) as sampler:
        return sampler.sample(count, 0, greedy=True).returns.tolist()


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(list(WRAPPERS)), max_size=4), st.sampled_from(VECTORS), st.booleans()
)
def test_any_stack_gives_the_returns_of_a_plain_loop(names, vector, in_workers):
    built = []

    def make():
        env = Stall()
        for name in names:
            env = WRAPPERS[name](env)
        built.append(list(layers(env)))
        return env

    wanted = pytest.approx(by_a_plain_loop(make(), 7))
    assert by_the_sampler(make(), 7) == wanted
    assert (
        by_the_sampler(make, 7, num_envs=2, vectorization="async" if in_workers else "sync")
        == wanted
    )
    assert by_the_sampler(lambda: vector([make] * 2), 7) == wanted
    assert all(list(layers(chain[0])) == chain for chain in built)


class OldStall(Stall):
    def reset(self):
        return self.observe()

    def step(self, action):
        observation, reward, done, *_ = super().step(action)
        return observation, reward, done, None


class BareStall(Stall):
    """Its observation has two values, so it can be unpacked like (observation, info)."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0]


@pytest.mark.parametrize("loose", [OldStall, BareStall])
@pytest.mark.parametrize("name", [*WRAPPERS, "statistics"])
def test_wrappers_over_a_loose_environment_get_gymnasiums_form(loose, name):
    wrap, built = WRAPPERS.get(name, wrappers.RecordEpisodeStatistics), []

    def make():
        built.append(list(layers(env := wrap(loose()))))
        return env

    assert by_the_sampler(make, 7) == pytest.approx(by_a_plain_loop(wrap(Stall()), 7))
    assert all(list(layers(chain[0])) == chain for chain in built)
    assert not any({"step", "reset"} & vars(chain[-1]).keys() for chain in built)
