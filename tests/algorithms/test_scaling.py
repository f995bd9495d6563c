"""The inputs' scaling follows a policy that improves by orders of magnitude."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

from torch_cvar.algorithms import Ranks
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.algorithms.capped._context import ContextScale
from torch_cvar.algorithms.capped._inputs import Inputs
from torch_cvar.environments import Encoder
from torch_cvar.policies import CappedPolicy, EpisodeState, RunningScale

RANDOM = np.random.default_rng


def shown_after(batches, values):
    """What the actor sees of these values of one input, after those batches of it."""
    policy = CappedPolicy(torch.nn.Identity(), torch.ones(1, dtype=torch.bool))
    inputs = Inputs(policy, Encoder(spaces.Box(0, 1, (1,)), spaces.Discrete(2)), Ranks())
    for batch in batches:
        inputs.fit(np.float32(batch)[:, None], ContextScale(Ranks()), progress=0)
    return inputs.standardized(np.float32(values)[:, None], EpisodeState.start(len(values)))[:, 0]


def test_an_input_that_has_shrunk_is_scaled_up_again():
    random = RANDOM(0)
    early, late = random.normal(2e4, 1e4, (20, 500)), random.normal(100, 30, (80, 500))
    shown = shown_after([*early, *late], late[0])
    assert 0.33 < shown.std() < 1.1
    assert abs(shown.mean()) < 1


def test_a_sensor_that_stays_idle_keeps_its_scale():
    spike = 70.0 * (np.arange(500) == 0)
    assert shown_after([spike, *np.zeros((100, 500))], [70]) == pytest.approx(3, rel=0.02)


def test_an_input_that_is_narrow_in_part_of_each_episode_keeps_its_scale():
    random = RANDOM(0)
    batches = [random.normal(0, 5 if i % 10 < 3 else 0.1, 500) for i in range(100)]
    plain = RunningScale([True])
    for i, batch in enumerate(batches):
        plain.update(np.float32(batch)[:, None], 1 / min(i + 1, 20))
    shift, scale = plain.shift_and_scale()
    assert shown_after(batches, [5]) == pytest.approx((5 - shift) / scale, rel=1e-5)


def test_contracting_the_scale_is_like_having_seen_contracted_values():
    rows, (contracted, direct) = (
        RANDOM(0).exponential(9, (99, 2)),
        map(RunningScale, np.ones((2, 2))),
    )
    contracted.update(rows, 1)
    contracted.contract(np.array([False, True]), np.array([1.0, 2.0]), 0.25)
    direct.update(np.c_[rows[:, 0], 2 + (rows[:, 1] - 2) / 4], 1)
    assert contracted.shift_and_scale() == pytest.approx(direct.shift_and_scale())


def test_the_budget_is_centred_again_after_the_returns_improve_a_hundredfold():
    caps, context, steps = CapDistribution(np.array([0.1])), ContextScale(Ranks()), np.arange(30)
    for reward in [-1000] * 20 + [10] * 40:
        history = EpisodeState(np.c_[reward * steps, steps].astype(float))
        caps.knots = 30 * reward + abs(reward) * np.array([-10.0, 0, 5])
        context.update(history, caps, 30, progress=0)
    assert abs(context(history, np.array(caps.middle))[:, 0].mean()) < 2
