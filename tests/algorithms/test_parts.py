"""The hand-written gradients and recursions, against autograd and plain loops."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from torch_cvar import CappedPolicy, CategoricalPolicy, GaussianPolicy, value_at_risk
from torch_cvar.algorithms._actors import AutogradActor, actor_for
from torch_cvar.algorithms._backprop import Descent
from torch_cvar.algorithms._cap_search import soft_quantile
from torch_cvar.algorithms._critic import Critic, _shortfall, generalized_advantages
from torch_cvar.algorithms._inputs import Inputs
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.interface import Actions, Encoder, Environments
from torch_cvar.policies import RunningScale
from torch_cvar.sampling import Stream
from toy_envs import Countdown

RANDOM = np.random.default_rng


def far_gaussian(tanh):
    policy = GaussianPolicy(5, [0.0, -np.inf], [3200.0, np.inf], (7, 6))
    policy.parts()[0][-1].weight.data *= 300  # So that some means lie past the bounds.
    if tanh:
        policy.widen_for_ppo()
    return policy


@pytest.mark.parametrize(
    ("space", "make"),
    [
        (spaces.Discrete(5), lambda: CategoricalPolicy(5, 5, ())),
        (spaces.MultiDiscrete([2, 3]), lambda: CategoricalPolicy(5, 5, (7, 6))),
        (spaces.Box(np.float32([0, -np.inf]), np.float32([3200, np.inf])), lambda: far_gaussian(0)),
        (spaces.Box(np.float32([0, -np.inf]), np.float32([3200, np.inf])), lambda: far_gaussian(1)),
    ],
)
def test_the_quick_actors_step_as_autograd_does(space, make):
    module, actions, random = make(), Actions(space), RANDOM(0)
    slow = AutogradActor(copy.deepcopy(module), actions, Ranks())
    quick = actor_for(module, actions, Ranks())
    assert not isinstance(quick, AutogradActor)
    inputs, weights = random.normal(size=(40, 5)), random.normal(size=40)
    inputs, weights = inputs.astype(np.float32), weights.astype(np.float32) / 40
    masks = (random.random((40, 5)) < 0.5) | [1, 0, 1, 0, 0] != 0 if actions.sizes else None
    for _ in range(2):
        chosen = quick.sample(inputs, masks, random)
        logs = [actor.log_probs(inputs, masks, chosen) for actor in (quick, slow)]
        assert np.ptp(logs[0] - logs[1]) < 1e-4
        entropies = [actor.ascend(weights, 0.01) for actor in (quick, slow)]
        assert entropies[0] == pytest.approx(entropies[1], abs=1e-4)
        flat = [
            torch.cat([g.flatten() for g in sorted(actor.descent.gradients, key=lambda g: g.shape)])
            for actor in (quick, slow)
        ]
        torch.testing.assert_close(
            flat[0].sort().values, flat[1].sort().values, atol=1e-5, rtol=1e-3
        )
        for actor in quick, slow:
            actor.descent.step(0.01)


def test_choices_are_drawn_with_their_probabilities():
    module = CategoricalPolicy(1, 3, ())
    module.layers()[0].bias.data = torch.tensor([0.1, 0.3, 0.6]).log()
    actor = actor_for(module, Actions(spaces.Discrete(3)), Ranks())
    masks = np.tile([True, True, False], (20_000, 1))
    drawn = actor.sample(np.zeros((20_000, 1), np.float32), masks, RANDOM(0))
    assert np.bincount(drawn.ravel(), minlength=3) / 20_000 == pytest.approx(
        [0.25, 0.75, 0], abs=0.01
    )


def test_the_descent_is_adam_with_a_clipped_norm():
    ours, theirs = torch.zeros(4, requires_grad=True), torch.zeros(4, requires_grad=True)
    descent, adam = Descent([ours], Ranks()), torch.optim.Adam([theirs], 0.1, eps=1e-5)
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


def test_the_shortfall_is_a_logistic_expectation_with_the_right_slopes():
    outputs, budgets = RANDOM(0).normal(size=(4, 5)), RANDOM(1).normal(size=5)
    value, *slopes = _shortfall(outputs, budgets, 0.0)
    draws = outputs[2] + np.exp(outputs[3] - 1.5) * RANDOM(2).logistic(size=(200_000, 1))
    assert value == pytest.approx(np.minimum(draws - budgets, 0).mean(0), abs=0.01)
    for row, slope in zip((2, 3), slopes, strict=True):
        moved = _shortfall(outputs + 1e-6 * np.eye(4)[:, [row]], budgets, 0.0)[0]
        assert slope == pytest.approx((moved - value) / 1e-6, abs=1e-4)


def test_the_critic_keeps_its_values_when_its_units_change():
    critic, states = Critic(3, Ranks()), RANDOM(0).normal(size=(50, 3)).astype(np.float32)
    budgets, targets = np.ones(50), states.astype(float)
    lesson = critic.lesson(states, budgets, targets, 0.1, 1)
    for _ in range(20):
        critic.learn(lesson, np.arange(50), 1 / 50, 0.01)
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
