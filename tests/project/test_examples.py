import runpy

import pytest

from runs import ROOT


@pytest.mark.parametrize(
    ("name", "iterations", "gain"),
    [
        ("reinforce", 15, 20),
        ("sequence_model", 80, 2),
        ("torchrl_cartpole", 7, 5),
        ("tilted_inventory", 30, 2),
    ],
)
def test_each_example_raises_its_cvar(name, iterations, gain):
    history = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](iterations)
    assert history[-1] > history[0] + gain


def test_the_plain_example_stays_short():
    assert len((ROOT / "examples" / "reinforce.py").read_text().splitlines()) < 80
