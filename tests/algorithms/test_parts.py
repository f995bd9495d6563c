"""The compiled gradients and recursions, against autograd and plain loops."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import softplus

from torch_cvar import (
    CappedPolicy,
    CategoricalPolicy,
    GaussianPolicy,
    evaluate,
    train,
    value_at_risk,
)
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._actors import AutogradActor, CompiledActor, actor_for
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.algorithms.capped._cap_search import soft_quantile
from torch_cvar.algorithms.capped._critic import Critic, Lesson, _shortfalls
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.compiled import Minibatches, PolicyBatch, generalized_advantages, predict
from torch_cvar.interface import Actions, Encoder, Environments
from torch_cvar.policies import RunningScale, network
from torch_cvar.policies._layers import with_tanh
from torch_cvar.sampling import Stream, as_network
from toy_envs import Countdown

RANDOM = np.random.default_rng


def far_gaussian(tanh):
    policy = GaussianPolicy(5, [0.0, -np.inf], [3200.0, np.inf], (7, 6))
    policy.parts()[0][-1].weight.data *= 300  # So that some means lie past the bounds.
    if tanh:
        policy.widen_for_ppo()
    return policy


WIDE = spaces.Box(np.float32([0, -np.inf]), np.float32([3200, np.inf]))
POLICIES = [
    (spaces.Discrete(5), lambda: CategoricalPolicy(5, 5, ())),
    (spaces.MultiDiscrete([2, 3]), lambda: CategoricalPolicy(5, 5, (7, 6))),
    (WIDE, lambda: far_gaussian(0)),
    (WIDE, lambda: far_gaussian(1)),
]


@pytest.mark.parametrize(("space", "make"), POLICIES)
def test_the_compiled_actor_steps_as_autograd_does(space, make):
    modules, actions, random = [module := make(), copy.deepcopy(module)], Actions(space), RANDOM(0)
    modules[1].register_forward_hook(
        lambda *_: None
    )  # A hook must run, so this one is not compiled.
    quick, slow = (actor_for(each, actions, Ranks()) for each in modules)
    assert (type(quick), type(slow)) == (CompiledActor, AutogradActor)
    inputs, advantages = np.float32(random.normal(size=(41, 5))), np.float32(random.normal(size=41))
    masks = (random.random((41, 5)) < 0.5) | [1, 0, 1, 0, 0] != 0 if actions.sizes else None
    chosen, log_probs = quick.sample(inputs, masks, random)
    older = log_probs + np.float32(random.normal(0, 0.2, 41))  # So that some ratios are clipped.
    masks = np.zeros((0, 0), bool) if masks is None else masks
    batch = PolicyBatch(inputs, masks, chosen, older, advantages, 0.01, 0.3, 0.2)
    for lr, parts in (0.0, 1), (0.01, 3), (0.01, 3):
        minibatches = Minibatches.of([random.permutation(41)], parts)
        ours, theirs = (actor.train(batch, minibatches, lr) for actor in (quick, slow))
        assert ours.log_ratios == pytest.approx(
            theirs.log_ratios if lr else log_probs - older, abs=1e-3
        )
        assert ours.log_ratios == pytest.approx(theirs.log_ratios, abs=1e-3)
        assert ours[1:] == pytest.approx(theirs[1:], rel=1e-3)
    torch.testing.assert_close(*(each.state_dict() for each in modules), atol=1e-4, rtol=1e-4)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=4), st.booleans(), st.integers(0, 600))
def test_a_compiled_network_gives_the_modules_outputs(sizes, tanh, rows):
    layers = network(sizes[0], sizes[1:-1], sizes[-1], output_gain=1)
    if tanh:
        with_tanh(layers)
    inputs = torch.randn(rows, sizes[0]) * torch.logspace(-3, 1.5, rows)[:, None]
    outputs = predict(as_network(layers, [])[1], inputs.numpy())
    torch.testing.assert_close(torch.from_numpy(outputs), layers(inputs), atol=2e-5, rtol=1e-5)


def test_choices_are_drawn_with_their_probabilities():
    module = CategoricalPolicy(1, 3, ())
    module.layers()[0].bias.data = torch.tensor([0.1, 0.3, 0.6]).log()
    actor = actor_for(module, Actions(spaces.Discrete(3)), Ranks())
    masks = np.tile([True, True, False], (20_000, 1))
    drawn = actor.sample(np.zeros((20_000, 1), np.float32), masks, RANDOM(0))[0].astype(int)
    assert np.bincount(drawn.ravel(), minlength=3) / 20_000 == pytest.approx(
        [0.25, 0.75, 0], abs=0.01
    )


@pytest.mark.parametrize("greedy", [False, True])
@pytest.mark.parametrize("env", ["Taxi-v4", "hedging"])
def test_an_evaluation_by_the_kernels_plays_as_the_module_does(env, greedy, tmp_path, monkeypatch):
    sizes = {"eval_episodes": 1, "final_episodes": 1, "batch_steps": 200, "iterations": 3}
    with train(
        env, alpha=1, max_steps=20, run_dir=tmp_path, quiet=True, **sizes
    ).sampler() as sampler:
        wanted = sampler.sample(40, 3, greedy=greedy).returns
        monkeypatch.delattr(CappedPolicy, "forward")
        found = evaluate(sampler, 40, 1, seed=3, greedy=greedy).returns
    torch.testing.assert_close(found, wanted, atol=1e-6, rtol=0)


def test_the_descent_is_adam_with_a_clipped_norm():
    ours, theirs = torch.zeros(4, requires_grad=True), torch.zeros(4, requires_grad=True)
    descent, adam = FlatAdam([ours], Ranks()), torch.optim.Adam([theirs], 0.1, eps=1e-5)
    for size in 3, 0.1, 1e-5:
        theirs.grad = size * torch.randn(4)
        descent.gradients[0].copy_(theirs.grad)
        torch.nn.utils.clip_grad_norm_(theirs, 0.5)
        descent.step(0.1)
        adam.step()
    torch.testing.assert_close(ours, theirs)


@given(st.integers(0, 999), st.floats(0.5, 1), st.floats(0, 1))
def test_advantages_are_the_decayed_sums_of_errors(seed, discount, decay):
    random = RANDOM(seed)
    rewards, values, ended = random.normal(size=6), random.normal(size=7), random.random(6) < 0.3
    wanted = np.zeros(6)
    for start in range(6):
        for step in range(start, 6):
            error = rewards[step] + discount * values[step + 1] * (not ended[step]) - values[step]
            wanted[start] += (discount * decay) ** (step - start) * error
            if ended[step]:
                break
    got = generalized_advantages(*(a[:, None] for a in (rewards, values, ended)), discount, decay)
    assert got.ravel() == pytest.approx(wanted)


def test_the_shortfall_is_a_logistic_expectation():
    outputs, budgets = np.float32(RANDOM(0).normal(size=(5, 4))), RANDOM(1).normal(size=5)
    draws = outputs[:, 2] + np.exp(outputs[:, 3] - 1.5) * RANDOM(2).logistic(size=(200_000, 1))
    wanted = np.minimum(draws - budgets, 0).mean(0)
    assert _shortfalls(outputs, budgets, 0.0) == pytest.approx(wanted, abs=0.01)


def test_the_critics_gradient_is_autograds():
    critic, random = Critic(3, Ranks()), RANDOM(0)
    critic._layers[-1].weight.data.normal_(0, 0.1)
    states, budgets, targets = (np.float32(random.normal(size=s)) for s in ((9, 3), 9, (9, 3)))
    lesson = Lesson(states, budgets, targets, 0.3, 0.7, random.random(9))
    critic.learn(lesson, Minibatches.of([np.arange(9)], 1), 0.1, lr=0, plain=0.4)
    outputs, targets = critic._layers(torch.tensor(states)), torch.tensor(targets)
    width = torch.hypot((outputs[:, 3] - 1.5).exp(), torch.tensor(0.3))
    shortfalls = -width * softplus((torch.tensor(budgets) - outputs[:, 2]) / width)
    errors = 0.4 / 2 * (outputs[:, :2] - targets[:, :2]).square().sum(1)
    errors = errors + ((shortfalls - targets[:, 2]) / 0.7) ** 2
    loss = 0.1 * (errors * torch.tensor(lesson.weights)).sum()
    wanted = torch.autograd.grad(loss, list(critic._layers.parameters()))
    torch.testing.assert_close(critic._descent.gradients, list(wanted))


def test_the_critic_keeps_its_values_when_its_units_change():
    critic, states = Critic(3, Ranks()), RANDOM(0).normal(size=(50, 3)).astype(np.float32)
    budgets, targets = np.ones(50), states.astype(float)
    lesson = critic.lesson(states, budgets, targets, 0.1, 1)
    critic.learn(lesson, Minibatches.of([np.arange(50)] * 20, 1), 1 / 50, 0.01)
    before = critic.values(states, budgets, 0.1)
    assert np.corrcoef(before[:, 0], targets[:, 0])[0, 1] > 0.9
    critic.lesson(states, budgets, 50 * targets + 100, 0.1, 1)
    assert critic.values(states, budgets, 0.1) == pytest.approx(before, abs=1e-3)


@given(st.integers(0, 999), st.sampled_from([0.015, 0.205, 0.805]))
def test_a_hard_cap_is_the_var(seed, alpha):
    returns = RANDOM(seed).exponential(size=100)
    assert soft_quantile(returns, alpha, 1e-7) == pytest.approx(
        value_at_risk(returns, alpha).item(), abs=1e-4
    )


def test_a_seldom_firing_input_is_not_blown_up():
    rows = np.c_[
        RANDOM(0).normal(500, 2, 5000), np.arange(5000) == 0, np.full(5000, 7), np.ones(5000)
    ]
    scale = RunningScale([True, True, True, False])
    scale.update(rows, 1)
    assert scale.shift_and_scale() == pytest.approx(
        np.array([[500, 0, 7, 0], [2, 1 / 3, 7, 1]]), abs=0.05
    )


def test_the_policy_sees_in_play_what_it_saw_in_training():
    policy = CappedPolicy(torch.nn.Identity(), torch.ones(2, dtype=torch.bool))
    inputs = Inputs(policy, Encoder(spaces.Box(0, 1, (2,)), spaces.Discrete(2)), 30, Ranks())
    seen = RANDOM(0).normal(100, 5, (30, 2)).astype(np.float32)
    history = np.c_[1e5 * np.arange(30) + RANDOM(1).normal(size=30), np.arange(30)]
    inputs.fit(seen, history, level=1e5, cap=3e6, progress=0)
    trained = inputs.standardized(seen, history)
    assert trained[:, :3].std(0).min() > 0.01
    assert policy(torch.tensor(seen), torch.tensor(history)).numpy() == pytest.approx(
        trained, abs=1e-4
    )


@pytest.mark.parametrize("mode", [None, *gym.vector.AutoresetMode])
def test_a_stream_gives_whole_episodes_and_forgets_old_actions(mode):
    source = gym.vector.SyncVectorEnv([Countdown] * 8, autoreset_mode=mode) if mode else Countdown
    stream, finished = Stream(Environments(source), 8, 0, 15), []
    for seed in range(100):
        rollout = stream.collect(
            lambda seen, *_: np.zeros((8, 1), int), lambda n, _: n >= 100, seed
        )
        finished.append(rollout.experience.finished())
    returns, lengths = np.vstack(finished).T
    assert np.array_equal(returns, lengths)
    assert lengths.mean() == pytest.approx(np.minimum(np.arange(1, 21), 15).mean(), abs=0.4)
    assert len(stream.state_dict()["actions"]) < 300
