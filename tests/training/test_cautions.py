"""The search for a limit's caution, on costs with known distributions."""

import torch

from torch_cvar import Evaluation
from torch_cvar._costs import Cost
from torch_cvar.runs.training._cautions import CautionSearch, Round

LIMIT = Cost("cost", 1.0, 1.0)


def played(own, other, count=2000):
    """The mean cost is `1 - (own + other) / 4`, so it meets its limit from `own = -other` on."""
    noise = torch.randn(count, generator=torch.Generator().manual_seed(count)).double()
    costs = 1 - (own + other) / 4 + 0.2 * (noise - noise.mean())
    result = Evaluation.of(noise, 0.1).with_costs({LIMIT: costs})
    return Round.for_each_limit((own, other), result)[0]


def searched(other):
    search = CautionSearch("cost", [played(x, x, 500) for x in (-2, -0.75, 0.25, 1.25, 3)], -4, 6)
    for _ in range(8):
        search.rounds.append(played(search.next_caution(10_000), other))
    return search.least_caution()


def test_alone_it_ends_just_inside_the_limit():
    assert 0 < searched(0) <= 0.25


def test_it_uses_the_room_that_another_limits_caution_leaves():
    assert -2.5 < searched(2.5) <= -2.25


def test_it_makes_up_for_another_limits_boldness():
    assert 1.5 < searched(-1.5) <= 1.9
