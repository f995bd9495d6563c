"""The summary of an episode, against a plain loop over its whole history."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, strategies as st

from torch_cvar import CVaRVectorWrapper
from torch_cvar.environments import Environments
from torch_cvar.policies import Decision, EpisodeState, Memory
from torch_cvar.rollouts import Stream
from toy_memory import Cue, plain_inputs


@given(
    st.integers(0, 99),
    st.integers(1, 40),
    st.lists(st.integers(2, 4), max_size=2),
    st.integers(0, 2),
)
def test_the_summary_is_that_of_the_history_whatever_came_before(seed, length, sizes, quantities):
    random, measured = np.random.default_rng(seed), np.array([True, False, True])
    memory = Memory(measured, [], sizes, quantities)
    observations, rewards = random.normal(size=(length + 1, 3)), random.normal(size=length)
    choices = (
        random.integers(sizes, size=(length, len(sizes))) if sizes else np.zeros((length, 0), int)
    )
    values = random.normal(size=(length, quantities))
    encoded = np.hstack(
        [*(np.eye(n)[each] for n, each in zip(sizes, choices.T, strict=True)), values]
    )
    wanted = plain_inputs(observations, encoded, rewards, measured)
    for convert in np.asarray, torch.from_numpy:
        traces = convert(random.normal(size=(1, memory.size)))
        columns = np.arange(float(length)), observations, np.c_[choices, values], rewards
        for step in range(length):
            traces = memory.after(traces, *(convert(each[step : step + 1]) for each in columns))
        found = memory.inputs(convert(observations[-1:]), traces)[0]
        assert np.asarray(found) == pytest.approx(wanted, abs=1e-6)


def assert_no_leak(inputs, steps, actions, rewards, valid):
    """Each array has a row for each step, and a column for each copy."""
    checked = np.argwhere((steps > 0) & valid)
    assert len(checked) > 50
    for at, copy in checked:
        past = slice(at - int(steps[at, copy]), at)
        seen, chosen = inputs[past.start : at + 1, copy, :1], np.eye(3)[actions[past, copy]]
        wanted = plain_inputs(seen, chosen, rewards[past, copy], np.array([True]))
        assert inputs[at, copy] == pytest.approx(wanted)


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_nothing_leaks_between_a_streams_episodes_or_copies(mode):
    envs = Environments(
        Cue if mode is None else partial(SyncVectorEnv, [Cue] * 3, autoreset_mode=mode)
    )
    stream = Stream(envs, 3, 0, None, memory=Memory.of(envs.encoder, envs.actions))
    random = np.random.default_rng(0)
    rollout = stream.collect(
        lambda _: Decision(random.integers(2, size=(3, 1))), lambda n, _: n > 120, 0
    )
    parts = rollout.observations[:-1], rollout.states.steps[:-1], rollout.actions[..., 0]
    assert_no_leak(*parts, rollout.rewards, rollout.valid)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_nor_between_the_wrappers(mode):
    envs = CVaRVectorWrapper(SyncVectorEnv([Cue] * 3, autoreset_mode=mode), 0.5, 5000, memory=True)
    (shown, _), random, rows = envs.reset(seed=0), np.random.default_rng(0), []
    for _ in range(40):
        before = envs._observations, envs._episodes.state.steps, random.integers(2, size=3)
        assert not shown[before[1] == 0, 1:-2].any()
        valid = ~envs._episodes.ended
        shown, rewards, ended, *_ = envs.step(before[2])
        rows.append((*before, rewards, valid))
        if mode is AutoresetMode.DISABLED and ended.any():
            shown, _ = envs.reset(options={"reset_mask": ended})
    assert_no_leak(*map(np.array, zip(*rows, strict=True)))


def test_pixels_are_stacked_and_not_averaged():
    memory = Memory(np.ones(145, bool), [(1, (1, 12, 12), False)], [2], 0)
    state = EpisodeState.start(1, 0, memory)
    for frame in range(5):
        state = state.after(0.0, move=(np.full((1, 145), frame), np.zeros((1, 1))))
    inputs = state.with_summary(np.full((1, 145), 5))[0]
    assert [set(inputs[start : start + 144]) for start, *_ in memory.images] == [{5}, {4}, {3}, {2}]
    assert memory.size == 3 * 148 + 3 * 4
