"""The folders in format_1/ were written once. Every release must open them as they are."""

import shutil
from pathlib import Path

import pytest

from runs import logged_steps
from torch_cvar import Run, train
from torch_cvar.algorithms._learner import Purpose, seed_for

STORED = Path(__file__).with_name("format_1")
NAMES = ["tetris-linear", "tetris-mlp", "betting", "pendulum"]


@pytest.mark.parametrize("name", NAMES)
def test_the_policy_plays_as_it_did(name):
    run = Run(STORED / name)
    assert run.iterations == run.summary["iterations"] == len(run.history["batch/cvar"])
    recorded = run.summary["greedy"]
    seed = seed_for(run.config["seed"], Purpose.FINAL)
    result = run.evaluate(seed=seed, greedy=True)
    assert (result.mean, result.cvar) == pytest.approx((recorded["mean"], recorded["cvar"]), 0.02)


@pytest.mark.parametrize("name", NAMES)
def test_it_trains_on(name, tmp_path):
    before, folder = Run(STORED / name), shutil.copytree(STORED / name, tmp_path / name)
    after = train(run_dir=folder, resume=True, iterations=before.config["iterations"] + 1)
    assert after.history["batch/cvar"][:-1].equal(before.history["batch/cvar"])
    assert logged_steps(folder, "batch/cvar") == list(range(1, before.iterations + 2))
