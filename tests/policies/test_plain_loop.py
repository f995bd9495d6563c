"""Every kind of policy gets the returns of a plain loop, and is left as it was."""

import copy
import random
from functools import partial, wraps

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings, strategies as st
from stable_baselines3 import PPO
from torch import nn

from torch_cvar import evaluate_policy
from torch_cvar._errors import PolicyError
from toy_envs import AnySpaces, Scripted, Seeds


class Walk(Scripted):
    """Lasts two to six steps, and pays for the action times the observation's first value."""

    observation_space, action_space = spaces.Box(-9, 9, (2,)), spaces.Box(-1, 1, (1,))

    def observe(self):
        if not self.steps:
            self.length = self.np_random.integers(2, 7)
        self.seen = np.float32([self.np_random.normal(2), self.steps])
        return self.seen

    def reward(self, action):
        return float(action[0]) * float(self.seen[0])


def normalized():
    env = gym.wrappers.NormalizeObservation(Walk())
    env.obs_rms.mean, env.obs_rms.var, env.obs_rms.count = np.array([1.0, 0]), np.array([4.0, 1]), 2
    return env


class Network(nn.Sequential):
    def __init__(self):
        super().__init__(
            nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1), nn.Tanh()
        )

    def act(self, observation, gain=1):
        return gain * self(torch.as_tensor(observation).to(self[0].weight)[None])[0]


class Exploring(Network):
    """Its own `train` turns its noise off."""

    noise = 0.5

    def train(self, mode=True):
        self.noise = 0.5 * mode
        return super().train(mode)

    def forward(self, observations):
        return (super().forward(observations) + self.noise).tanh()


class Memory(nn.Module):
    total = 0

    def reset(self):
        self.total = 0

    def forward(self, observations):
        self.total = self.total + observations[:, :1] / 5
        return self.total.tanh()


def remembering():
    """A function with state, which it clears by itself when it sees a first step."""
    state = {}

    def act(observation):
        state["total"] = observation[0] + (state["total"] if observation[1] else 0)
        return np.tanh([state["total"] / 5])

    return act


def through(module):
    dtype = next(module.parameters(), torch.zeros(0)).dtype
    return lambda observation: module(torch.as_tensor(observation).to(dtype)[None])[0]


def decorated(method):
    return wraps(method)(lambda observation: method(observation))


def apply(module, observation):
    return through(module)(observation)


def frozen_script():
    return torch.jit.freeze(torch.jit.trace(Network().eval(), torch.zeros(2, 2)))


def exported():
    shapes = ({0: torch.export.Dim.AUTO},)
    return torch.export.export(
        Network().eval(), (torch.zeros(2, 2),), dynamic_shapes=shapes
    ).module()


def predicting(model):
    return lambda observation: model.predict(observation, deterministic=True)[0]


def itself(thing):
    return thing


# What makes the user's object; what they pass from it; and how their own loop would call it.
KINDS = {
    "function with state": (remembering, itself, itself),
    "module": (Network, itself, through),
    "bfloat16 module": (lambda: Network().bfloat16(), itself, through),
    "bfloat16 method": (lambda: Network().bfloat16(), lambda x: x.act, through),
    "module with its own train": (Exploring, itself, through),
    "method": (Network, lambda x: x.act, through),
    "decorated method": (Network, lambda x: decorated(x.act), through),
    "partial of a method": (Exploring, lambda x: partial(x.act, gain=1), through),
    "module in a partial": (Memory, lambda x: partial(apply, x), through),
    "memory in a submodule": (lambda: nn.Sequential(nn.Identity(), Memory()), itself, through),
    "frozen TorchScript": (frozen_script, itself, through),
    "exported module": (exported, itself, through),
    "Stable-Baselines3": (lambda: PPO("MlpPolicy", Walk()), itself, predicting),
}


def modules_of(owner):
    module = getattr(owner, "policy", owner)
    return list(module.modules()) if isinstance(module, nn.Module) else []


def state_of(owner, env):
    modules = modules_of(owner)
    modes = [(getattr(each, "training", None), getattr(each, "noise", None)) for each in modules]
    tensors = [value.tolist() for each in modules[:1] for value in each.state_dict().values()]
    scaling = isinstance(env, gym.Wrapper) and (repr(vars(env.obs_rms)), env.update_running_mean)
    chance = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return copy.deepcopy((modes, tensors, scaling, chance))


@torch.no_grad()
def plain_loop(owner, act, env, seeds):
    if type(owner).__module__.startswith((__name__, "torch.nn")):
        owner.eval()
    env.update_running_mean, returns = False, []
    for seed in seeds:
        [each.reset() for each in modules_of(owner) if isinstance(each, Memory)]
        (observation, _), total, ended = env.reset(seed=seed), 0, False
        while not ended:
            observation, reward, ended, *_ = env.step(act(observation))
            total += reward
        returns.append(total)
    return returns


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(st.sampled_from([Walk, normalized]), st.booleans(), st.integers(1, 9), st.integers(0, 2**40))
def test_the_returns_are_a_plain_loops(kind, make, instance, episodes, seed):
    build, passed, called = KINDS[kind]
    owner, env = build(), make()
    evaluate_policy("random", noting := Seeds(Walk()), 1, episodes, seed)
    before = state_of(owner, env)
    result = evaluate_policy(passed(owner), env if instance else make, 1, episodes, seed)
    assert state_of(owner, env) == before
    expected = plain_loop(owner, called(owner), make(), noting.seeds)
    tolerance = 0.1 if "bfloat16" in kind else 1e-4
    assert result.returns.tolist() == pytest.approx(expected, abs=tolerance)


def test_a_given_reset_adds_to_the_policys_own():
    memory, calls = Memory(), []
    both = evaluate_policy(memory, Walk, 1, 5, reset=lambda: calls.append(memory.total))
    assert calls == [0] * 5
    assert both.returns.equal(evaluate_policy(memory, Walk, 1, 5).returns)
    memory.reset = lambda batch_size: None
    with pytest.raises(PolicyError, match="needs arguments"):
        evaluate_policy(memory, Walk, 1, 5)


def test_a_normaliser_with_no_statistics_is_refused():
    with pytest.raises(ValueError, match="NormalizeObservation has no statistics"):
        evaluate_policy(Network(), gym.wrappers.NormalizeObservation(Walk()), 1, 5)


@pytest.mark.parametrize("bad", [np.float32([np.nan, 1]), np.zeros(3)])
def test_a_function_is_not_blamed_for_a_bad_observation(bad):
    env = gym.wrappers.TransformObservation(Walk(), lambda x: bad if x[1] else x, None)
    with pytest.raises(ValueError, match="observation (that is NaN|has shape|varies)"):
        evaluate_policy(lambda x: np.tanh(x[:1]), env, 1, 1)


def test_a_long_actions_bad_entry_is_shown():
    action, env = np.zeros((5, 20)), AnySpaces(spaces.Discrete(1), spaces.Box(-1, 1, (5, 20)))
    action[3, 17] = 1.5
    with pytest.raises(PolicyError, match=r"entry \[3, 17\] is 1.5, for a range of -1 to 1"):
        evaluate_policy(lambda _: action, env, 1, 1)


def test_numpy_numbers_are_taken_and_impossible_tails_are_refused():
    plain = evaluate_policy("random", Walk, 0.5, 10, 3)
    result = evaluate_policy("random", Walk, 0.5, np.int32(10), np.int64(3), greedy=np.True_)
    assert (result.worst(), type(result.episodes)) == (plain.worst(), int)
    with pytest.raises(ValueError, match="at least 1e-30"):
        evaluate_policy("random", Walk, 1e-320)
    with pytest.raises(ValueError, match="tail of 10,000 episodes is under one episode"):
        evaluate_policy("random", Walk, 1e-5, 10_000)


def test_a_reset_that_draws_new_weights_is_refused_and_undone():
    network = Network()
    network[0].reset, weights = network[0].reset_parameters, network[0].weight.clone()
    with pytest.raises(PolicyError, match="changes its weights"):
        evaluate_policy(network, Walk, 1, 5)
    assert network[0].weight.equal(weights)


def test_a_model_from_under_a_normaliser_needs_one():
    with pytest.raises(PolicyError, match="has NormalizeObservation, and this one has none"):
        evaluate_policy(PPO("MlpPolicy", normalized()), Walk, 1, 5)
