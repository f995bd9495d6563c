"""A value means what its space says, whatever holds it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, strategies as st

from cvar_envs.wrappers import CapReturn, ObserveReturn
from torch_cvar import Agent, CategoricalPolicy, EpisodeSampler
from torch_cvar.environments import Actions, Encoder
from toy_envs import Scripted

SHAPES = st.sampled_from([(), (1,), (3,), (2, 2)])
SIMPLE = st.one_of(
    st.builds(spaces.Discrete, st.integers(1, 200), start=st.integers(-100, 20)),
    st.builds(spaces.MultiDiscrete, st.sampled_from([[2], [100, 100, 3], [[2, 3], [4, 5]]])),
    st.builds(spaces.MultiBinary, st.sampled_from([1, 3, (2, 2)])),
    st.builds(spaces.Box, st.just(0), st.sampled_from([3, 120]), SHAPES, st.sampled_from("fdBl")),
)
SPACES = st.recursive(
    SIMPLE,
    lambda inner: (
        st.builds(spaces.Tuple, st.lists(inner, min_size=1, max_size=2))
        | st.builds(spaces.Dict, st.dictionaries(st.sampled_from("abc"), inner, min_size=1))
    ),
    max_leaves=4,
)


def respelled(value, choose):
    if isinstance(value, dict):
        return {key: respelled(value[key], choose) for key in reversed(value)}
    if isinstance(value, tuple):
        return choose([list, tuple])(respelled(part, choose) for part in value)
    array = np.asarray(value)
    ways = [
        array,
        array.tolist(),
        array.ravel(),
        tuple(array.ravel().tolist()),
        torch.tensor(array),
    ]
    ways += [array.astype(np.float64), array[None]]
    if np.array_equal(array, array.astype(np.int8)):
        ways.append(array.astype(np.int8))
    return choose(ways)


class Showing(Scripted):
    def __init__(self, space, value):
        self.observation_space, self.observe = space, lambda: value


@given(SPACES, st.integers(0, 99), st.data())
def test_any_spelling_gives_gymnasiums_flat_observation(space, seed, data):
    space.seed(seed)
    clean = [space.sample() for _ in range(3)]
    loose = [
        respelled(each, lambda ways: ways[data.draw(st.integers(0, len(ways) - 1))])
        for each in clean
    ]
    wanted = np.array([spaces.flatten(space, each) for each in clean])
    inputs = Encoder(space, spaces.Discrete(7)).of_singles(loose)
    assert inputs.reshape(3, -1) == pytest.approx(wanted)
    if not isinstance(space, spaces.Dict):
        assert ObserveReturn(Showing(space, loose[0])).reset()[0][:-1] == pytest.approx(wanted[0])


@given(SPACES, st.integers(0, 99))
def test_every_action_lies_in_its_space(space, seed):
    actions, random = Actions(space), np.random.default_rng(seed)
    choices = random.integers(actions.sizes or [1], size=(4, len(actions.sizes)))
    rows = np.c_[choices, random.normal(0, 200, (4, actions.low.size))]
    assert all(space.contains(action) for action in actions.for_singles(rows))
    assert gym.vector.utils.batch_space(space, 4).contains(actions.for_vector(rows))


class Slipping(Scripted):
    def __init__(self, step=tuple, reset=tuple):
        self.change_step, self.change_reset = step, reset

    def reset(self, *, seed=None, options=None):
        return self.change_reset(super().reset(seed=seed))

    def step(self, action):
        return self.change_step(super().step(action))


def returns_of(registered, **slips):
    spec = gym.envs.registration.EnvSpec("Slip-v0", lambda: Slipping(**slips), max_episode_steps=9)
    make = (lambda: gym.make(spec)) if registered else spec.entry_point
    return EpisodeSampler(make, CategoricalPolicy(1, 2, ())).sample(4, 0).returns.tolist()


@pytest.mark.parametrize("registered", [False, True])
@pytest.mark.parametrize(
    "slips",
    [
        {"step": lambda s: (*s[:3], s[4])},
        {"step": lambda s: (*s[:4], None), "reset": lambda s: (s[0], None)},
        {"reset": lambda s: s[0]},
        {"step": lambda s: (0.5, np.ones(1), np.array([s[2]]), [False][0], {})},
        {"step": lambda s: (None if s[2] else s[0], torch.tensor(1), int(s[2]), 0, {})},
    ],
)
def test_loose_steps_work(slips, registered):
    assert returns_of(registered, **slips) == [3] * 4


@pytest.mark.parametrize("registered", [False, True])
@pytest.mark.parametrize(
    ("slips", "message"),
    [
        ({"step": lambda s: s[:3]}, "returned 3 values"),
        ({"reset": lambda s: None}, "returned nothing"),
        (
            {"step": lambda s: (np.zeros(2), *s[1:])},
            r"has shape \(2,\), but its space has shape \(1,\)",
        ),
        ({"step": lambda s: ("high", *s[1:])}, "is 'high'"),
        ({"step": lambda s: ([np.nan], *s[1:])}, "observation that is NaN"),
        ({"step": lambda s: (s[0], np.nan, *s[2:])}, "reward that is NaN"),
        ({"step": lambda s: (s[0], None, *s[2:])}, "a reward must be one number"),
        ({"step": lambda s: (*s[:4], {"action_mask": [1]})}, "1 entries for 2"),
        ({"step": lambda s: (*s[:4], {"action_mask": [0, 0]})}, "allows no action"),
    ],
)
def test_a_slip_is_named(slips, message, registered):
    with pytest.raises(ValueError, match=message):
        returns_of(registered, **slips)


def test_an_agent_and_the_wrappers_take_rewards_of_one_element():
    env = CapReturn(ObserveReturn(Slipping(lambda s: (s[0], np.ones(1), *s[2:]))), 1.5)
    agent = Agent(CategoricalPolicy(2, 2), env)
    agent.start(env.reset()[0], None)
    assert [env.step(0)[1] for _ in range(3)] == [1, 0.5, 0]
    assert agent.step([0, 1], np.ones(1), None) in (0, 1)
