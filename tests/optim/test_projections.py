import math

import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar import Box, L2Ball, Simplex

points = st.lists(st.floats(-50, 50), min_size=4, max_size=4).map(
    lambda x: torch.tensor(x).double()
)
SETS = [
    (L2Ball(2.0), lambda x: x.norm() <= 2 + 1e-9),
    (
        Box(-1, torch.tensor([0, 1, 2, math.inf])),
        lambda x: x.min() >= -1 and (x[:3] <= torch.arange(3)).all(),
    ),
    (Simplex(3.0), lambda x: x.min() >= 0 and abs(x.sum() - 3) < 1e-9),
]


def projected(projection, point):
    projection([point := point.clone()])
    return point


@given(st.sampled_from(SETS), points, points)
def test_the_result_is_the_nearest_point_of_the_set(case, point, other):
    projection, contains = case
    nearest, member = projected(projection, point), projected(projection, other)
    assert contains(nearest)
    assert (point - nearest) @ (member - nearest) <= 1e-8  # No member lies in a better direction.
    torch.testing.assert_close(projected(projection, nearest), nearest)


def test_a_point_inside_stays_where_it_is():
    point = torch.tensor([0.1, -0.7, 0.3])
    assert torch.equal(projected(L2Ball(1.0), point), point)
    assert torch.equal(projected(L2Ball(1.0), point * 0), point * 0)


def test_huge_values_do_not_overflow():
    huge = torch.tensor([3e30, 4e30])
    torch.testing.assert_close(projected(L2Ball(1.0), huge), torch.tensor([0.6, 0.8]))
    assert projected(Simplex(), huge).tolist() == [0, 1]


@pytest.mark.parametrize(
    "make", [lambda: L2Ball(0), lambda: L2Ball(math.nan), lambda: Box(1, 0), lambda: Simplex(-1)]
)
def test_an_empty_set_is_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()
