"""The state of an episode, and the budget that is made of it."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar.policies._state import EpisodeState, budget

REWARDS = st.floats(-100, 100)


@given(st.lists(st.tuples(REWARDS, st.booleans()), max_size=20), REWARDS, REWARDS, REWARDS)
def test_the_budget_is_that_of_a_plain_loop(steps, cap, first, later):
    state, left, length = EpisodeState.start(2), cap, 0
    for reward, ended in steps:
        before, values = state, state.values.copy()
        state = state.after(reward).restarted([ended, False])
        assert np.array_equal(before.values, values)
        left, length = left - reward + (later if length else first), length + 1
        left, length = (cap, 0) if ended else (left, length)
    assert state.steps.tolist() == [length, len(steps)]
    usual = np.array([first, later])
    for form in np.asarray, torch.from_numpy:
        found = budget(cap, form(state.values), *form(usual))[0]
        assert float(found) == pytest.approx(left, abs=1e-9)
