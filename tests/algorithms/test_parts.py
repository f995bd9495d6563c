"""The actors and their inputs, against autograd and the modules themselves."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, strategies as st

from runs import TAXI
from torch_cvar import CappedPolicy, CategoricalPolicy, GaussianPolicy, evaluate, train
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._adam import FlatAdam
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.algorithms.capped._context import ContextScale
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.algorithms.capped._trainers import AutogradTrainer, CompiledTrainer, trainer_for
from torch_cvar.environments import Actions, Encoder, Environments
from torch_cvar.policies import (
    Decision,
    EpisodeState,
    GeneratorNoise,
    PolicyInputs,
    RunningScale,
    as_network,
    network,
)
from torch_cvar.policies._layers import with_tanh
from torch_cvar.policies.kernels import Minibatches, PolicyBatch, predict
from torch_cvar.rollouts import Stream
from toy_envs import Countdown

RANDOM = np.random.default_rng


def far_gaussian(tanh):
    policy = GaussianPolicy(5, [0.0, -np.inf], [3200.0, np.inf], (7, 6))
    policy.parts()[0][-1].weight.data *= 300  # So that some means lie past the bounds.
    policy.widen_for_ppo(tanh=tanh)
    return policy


WIDE = spaces.Box(np.float32([0, -np.inf]), np.float32([3200, np.inf]))
POLICIES = [
    (spaces.Discrete(5), lambda: CategoricalPolicy(5, 5, ())),
    (spaces.MultiDiscrete([2, 3]), lambda: CategoricalPolicy(5, 5, (7, 6))),
    (spaces.Discrete(5), lambda: CategoricalPolicy(5, 5, (40, 33))),  # Wide enough for tiles.
    (WIDE, lambda: far_gaussian(0)),
    (WIDE, lambda: far_gaussian(1)),
]


def sampled(trainer, inputs, masks, random):
    seen = PolicyInputs(inputs, masks, EpisodeState.start(len(inputs)), np.arange(len(inputs)))
    return trainer.actor.act(seen, GeneratorNoise(random, None))[:2]


@pytest.mark.parametrize(("space", "make"), POLICIES)
def test_the_compiled_actor_steps_as_autograd_does(space, make):
    modules, actions, random = [module := make(), copy.deepcopy(module)], Actions(space), RANDOM(0)
    modules[1].register_forward_hook(lambda *_: None)  # So that this one is not compiled.
    quick, slow = (trainer_for(each, actions, Ranks()) for each in modules)
    assert (type(quick), type(slow)) == (CompiledTrainer, AutogradTrainer)
    inputs, advantages = np.float32(random.normal(size=(41, 5))), np.float32(random.normal(size=41))
    masks = (random.random((41, 5)) < 0.5) | [1, 0, 1, 0, 0] != 0 if actions.sizes else None
    chosen, log_probs = sampled(quick, inputs, masks, random)
    for actor in quick, slow:
        with actor.unclipped():
            again = actor.log_probs(inputs, masks, chosen, np.arange(41))
        assert again == pytest.approx(log_probs, abs=1e-3)
    older = log_probs + np.float32(random.normal(0, 0.2, 41))  # So that some ratios are clipped.
    masks = np.zeros((0, 0), bool) if masks is None else masks
    batch = PolicyBatch(inputs, masks, chosen, older, advantages, 0.01, 0.3, 0.2)
    for lr, parts in (0.0, 1), (0.01, 3), (0.01, 3):
        minibatches = Minibatches.of([random.permutation(41)], parts)
        with slow.unclipped():
            ours, theirs = (
                actor.train(batch, minibatches, lr, RANDOM(0)) for actor in (quick, slow)
            )
        assert ours.log_ratios == pytest.approx(
            theirs.log_ratios if lr else log_probs - older, abs=1e-3
        )
        assert ours.log_ratios == pytest.approx(theirs.log_ratios, abs=1e-3)
        assert ours[1:] == pytest.approx(theirs[1:], rel=1e-3)
    torch.testing.assert_close(*(each.state_dict() for each in modules), atol=1e-4, rtol=1e-4)
    # So either can go on from the other's checkpoint, as when a run resumes on another device.
    torch.testing.assert_close(
        quick.adam.state_dict(), slow.adam.state_dict(), atol=1e-4, rtol=1e-3
    )


@given(st.lists(st.integers(1, 70), min_size=2, max_size=4), st.booleans(), st.integers(0, 600))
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
    actor = trainer_for(module, Actions(spaces.Discrete(3)), Ranks())
    masks = np.tile([True, True, False], (20_000, 1))
    drawn = sampled(actor, np.zeros((20_000, 1), np.float32), masks, RANDOM(0))[0].astype(int)
    assert np.bincount(drawn.ravel(), minlength=3) / 20_000 == pytest.approx(
        [0.25, 0.75, 0], abs=0.01
    )


@pytest.mark.parametrize("greedy", [False, True])
@pytest.mark.parametrize("env", [TAXI, "hedging"])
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
    inputs = Inputs(policy, Encoder(spaces.Box(0, 1, (2,)), spaces.Discrete(2)), Ranks())
    seen = RANDOM(0).normal(100, 5, (30, 2)).astype(np.float32)
    history = EpisodeState(np.c_[1e5 * np.arange(30) + RANDOM(1).normal(size=30), np.arange(30)])
    caps, context = CapDistribution(np.array([0.1])), ContextScale(Ranks())
    caps.knots, drawn = 3e6 + np.array([-4.0, 0, 2]), np.full(30, 3e6 - 1)
    context.update(history, caps, 30, progress=0)
    inputs.fit(seen, context, progress=0)
    policy.cap.fill_(drawn[0])
    trained = inputs.standardized(seen, history, drawn)
    assert trained.std(0).min() > 0.1
    critics = context(history, drawn)  # They may differ by a shift that float32 has rounded.
    assert np.ptp(trained[:, 2:] - critics, axis=0) == pytest.approx(0, abs=1e-4)
    assert policy(torch.tensor(seen), torch.tensor(history.values)).numpy() == pytest.approx(
        trained, abs=1e-4
    )


@pytest.mark.parametrize("mode", [None, *gym.vector.AutoresetMode])
def test_a_stream_gives_whole_episodes_and_forgets_old_actions(mode):
    source = gym.vector.SyncVectorEnv([Countdown] * 8, autoreset_mode=mode) if mode else Countdown
    stream, finished = Stream(Environments(source), 8, 0, 15), []
    for seed in range(100):
        rollout = stream.collect(
            lambda _: Decision(np.zeros((8, 1), int)), lambda n, _: n >= 100, seed
        )
        finished.append(rollout.finished().values)
    returns, lengths = np.vstack(finished).T
    assert np.array_equal(returns, lengths)
    assert lengths.mean() == pytest.approx(np.minimum(np.arange(1, 21), 15).mean(), abs=0.4)
    assert len(stream.state_dict()["actions"]) < 300
