"""The multiplier of `--objective constrained`."""

import numpy as np
import pytest

from torch_cvar.algorithms.capped._bound import Bound
from torch_cvar.algorithms.capped._recent import RecentEpisodes

CVAR = -1.755  # Of a standard normal distribution, at 10%.


def multiplier(bound, progress=0.5, far_loss=0.0, scale=1.0, level=0.0):
    """Every other episode has a cap that is far from the best."""
    random, recent = np.random.default_rng(0), RecentEpisodes()
    learned, far = Bound(0.1, level + scale * bound), np.arange(100) % 2
    for _ in range(60):
        returns = level + scale * (random.normal(size=100) - far_loss * far)
        recent.add(np.c_[returns, np.ones(100)])
        learned.update(recent, 1.0 * far, progress)
    return learned.multiplier


def test_it_rises_under_the_bound_and_falls_over_it():
    assert multiplier(CVAR - 0.5) < 0.3
    assert 0.4 < multiplier(CVAR - 0.1) < 2.5
    assert multiplier(CVAR + 0.5) > 3


def test_exploration_and_far_caps_do_not_raise_it():
    assert multiplier(CVAR + 5, progress=0.2) == 1
    assert multiplier(CVAR - 0.5, far_loss=1) < 0.3


def test_a_bound_with_ample_room_lowers_it_from_the_start():
    assert multiplier(CVAR - 4, progress=0.1) < 0.05
    assert multiplier(CVAR - 0.3, progress=0.1) == 1


def test_it_ignores_the_scale_and_level_of_the_returns():
    assert multiplier(CVAR, scale=1e-3, level=50) == pytest.approx(multiplier(CVAR))
