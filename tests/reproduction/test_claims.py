import pytest

from torch_cvar.reproduction._claims import _above, _sampling_claims


def arm(cvar, seconds_an_iteration):
    iterations = [0, 5, 10, 20, 40]
    seconds = [seconds_an_iteration * i for i in iterations]
    return [{"iterations": iterations, "seconds": seconds, "cvar": cvar}]


@pytest.mark.parametrize(
    ("plain", "tilted", "fewer_iterations", "less_time"),
    [
        ([0, 0, 0, 0, 510], [0, 510, 510, 510, 510], True, True),
        ([0, 0, 510, 510, 510], [0, 510, 510, 510, 510], True, False),
        ([0, 0, 460, 460, 460], [0, 510, 510, 510, 510], True, False),  # Quicker to one level only.
        ([0, 460, 460, 460, 460], [0, 510, 510, 510, 510], False, False),
        ([0, 0, 0, 0, 0], [0, 460, 460, 460, 460], False, False),  # Neither gets to the top.
    ],
)
def test_the_race_must_be_won_at_every_level(plain, tilted, fewer_iterations, less_time):
    claims = _sampling_claims(arm(plain, 1), arm(tilted, 9), arm(tilted, 4))
    assert [claim.holds for claim in claims] == [fewer_iterations, less_time]


def test_a_comparison_must_hold_in_every_seed():
    assert _above("", [2, 3, 4], [1, 2, 3]).holds
    assert not _above("", [2, 3, 4], [1, 2, 4]).holds
