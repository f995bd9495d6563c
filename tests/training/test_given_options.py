"""The run and its environment get what the user gave."""

import enum
import json
from collections import defaultdict
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from runs import flags
from torch_cvar import Run, evaluate_policy, train
from torch_cvar.cli import main
from torch_cvar.cli._train import given_options
from torch_cvar.runs._keywords import decoded_keywords, encoded_keywords
from torch_cvar.runs.training import new_config
from toy_envs import Endless, Scripted

SMALL = {"iterations": 1, "episodes": 4, "eval_episodes": 2, "final_episodes": 2, "alpha": 0.5}


@pytest.mark.parametrize("name", ["bound", "cvar_weight", "aversion", "tilt", "tilt_height"])
def test_a_zero_that_would_have_no_effect_is_refused(name):
    with pytest.raises(ValueError, match="needs --"):
        new_config({"env": "betting", name: 0})


def test_a_zero_that_turns_an_option_off_needs_nothing():
    off = dict.fromkeys(["warm_start", "linear_iterations", "budget_waves"], 0)
    assert new_config({"env": "betting", "grow_batch": False} | off) == new_config(
        {"env": "betting"}
    )
    with pytest.raises(ValueError, match="--init-from must be"):
        new_config({"init_from": ""})


KEYS = st.integers() | st.text(max_size=3) | st.booleans() | st.tuples(st.integers()) | st.none()
LEAVES = (
    KEYS
    | st.floats()
    | st.dates()
    | st.datetimes().map(lambda x: x.replace(fold=0))
    | st.frozensets(st.integers(0, 0))
)
LEAVES |= st.sampled_from([np.float32(0.1), np.int8(3), np.eye(2, dtype=bool), Path("a/b")])
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner),
)


@given(VALUES)
def test_a_keyword_comes_back_from_json_with_its_types(value):
    stored = json.loads(json.dumps(encoded_keywords({"x": value})))
    assert repr(decoded_keywords(stored)) == repr({"x": value})
    assert encoded_keywords(stored) == stored


class Fees(Scripted):
    length = 1

    def __init__(self, fees, shape=()):
        self.fee = fees.get(0, 0) * (shape == (1, 2))

    def reward(self, action):
        return -self.fee


def test_integer_keys_and_tuples_last_through_a_resume_and_a_file_of_options(tmp_path, capsys):
    keywords, env = {"fees": {0: 5}, "shape": (1, 2)}, f"{__name__}:Fees"
    run = train(env, env_kwargs=keywords, run_dir=tmp_path / "a", quiet=True, **SMALL)
    assert run.config["env_kwargs"] == keywords
    resumed = train(run_dir=run.directory, resume=True, iterations=2, quiet=True)
    assert resumed.history["batch/mean"][:, 1].tolist() == [-5, -5]
    with pytest.raises(ValueError, match="cannot resume"):
        train(run_dir=run.directory, resume=True, env_kwargs={"fees": {"0": 5}})
    capsys.readouterr(), main(["options", str(run.directory)])
    (file := tmp_path / "options.toml").write_text(capsys.readouterr().out)
    assert main(["train", "--config", str(file), "--run-dir", str(tmp_path / "b")]) == 0
    assert Run(tmp_path / "b").evaluate().mean == -5


@pytest.mark.parametrize("fees", [defaultdict(int, {0: 5}), {enum.IntEnum("Day", {"A": 0}).A: 5}])
def test_a_keyword_that_cannot_be_stored_must_be_given_again(fees, tmp_path):
    keywords = {"fees": fees, "shape": (1, 2)}
    run = train(Fees, env_kwargs=keywords, run_dir=tmp_path, quiet=True, **SMALL)
    assert run.summary["greedy"]["mean"] == run.evaluate().mean == -5
    with pytest.raises(ValueError, match="'fees' was a .*dict, which a run cannot store"):
        train(Fees, run_dir=tmp_path, resume=True, iterations=2)
    assert Run(tmp_path).evaluate(env=Fees, env_kwargs={"fees": fees}).mean == -5
    run = train(Fees, env_kwargs=keywords, run_dir=tmp_path, resume=True, iterations=2, quiet=True)
    assert run.summary["greedy"]["mean"] == -5


def test_flags_replace_only_the_keywords_and_conditions_that_they_name(tmp_path):
    (file := tmp_path / "options.toml").write_text(
        'conditions = "a=Normal(0, 1), b=Normal(0, 1)"\n[env_kwargs]\nx = 1\nday = 2024-02-29'
    )
    typed = ["--env-kwargs", '{"x": 2}', "--conditions", "b=Bernoulli(0.5)"]
    options = given_options(["--config", str(file), *typed])
    assert options["env_kwargs"] == {"x": 2, "day": date(2024, 2, 29)}
    assert [each["family"] for each in options["conditions"].values()] == ["Normal", "Bernoulli"]
    assert given_options(["--config", str(file), "--env-kwargs", "{}"])["env_kwargs"] == {}


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    Path("options.toml").write_text('env = "betting"\nrun_dir = "~/a"')
    assert main(["train", "--config", "options.toml", *flags(SMALL)]) == 0
    assert main(["evaluate", "~/a", "--plot=~/tail.png"]) == 0
    train(init_from="~/a", run_dir="~/b", quiet=True, **SMALL)
    assert sorted(path.name for path in Path("home").iterdir()) == ["a", "b", "tail.png"]
    assert not Path("~").exists()


class LateLoss(Scripted):
    length = 1200

    def reward(self, action):
        return -100.0 * (self.steps == self.length)


def test_an_episode_is_played_to_its_end_unless_its_run_was_stored_with_a_cut(tmp_path):
    options = SMALL | {"episodes": 2, "num_envs": 1}
    run = train(LateLoss, run_dir=tmp_path, quiet=True, **options)
    assert run.history["batch/cvar"][0, 1] == run.summary["greedy"]["cvar"] == -100
    assert evaluate_policy(lambda _: 0, LateLoss, 1, 1).cvar == -100
    older = json.loads((tmp_path / "config.json").read_text()) | {"format_version": 3}
    del older["default_cut"]
    (tmp_path / "config.json").write_text(json.dumps(older))
    resumed = train(LateLoss, run_dir=tmp_path, resume=True, quiet=True)
    assert (resumed.summary["greedy"]["cut"], Run(tmp_path).evaluate(env=LateLoss).cvar) == (2, 0)


@pytest.mark.parametrize("env", [Endless, Endless()])
def test_an_endless_episode_is_refused_before_training(env, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_cvar.rollouts._cuts.LONGEST_EPISODE", 1500)
    with pytest.raises(ValueError, match="trial episode .* after 1,500 steps.*--max-steps"):
        train(env, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    for policy in "random", lambda _: 0:
        with pytest.raises(ValueError, match="had not ended after 1,500 steps"):
            evaluate_policy(policy, env, 1, 2)
        assert evaluate_policy(policy, env, 1, 2, max_steps=1600).mean == 1600


def test_a_run_whose_policy_learns_never_to_end_goes_on_with_a_limit(tmp_path, monkeypatch):
    class Staying(Scripted):
        def step(self, action):
            return self.observe(), 1.0, action == 0, False, {}

    monkeypatch.setattr("torch_cvar.rollouts._cuts.LONGEST_EPISODE", 300)
    options = SMALL | {"iterations": 6, "episodes": None, "batch_steps": 200, "quiet": True}
    with pytest.raises(ValueError, match="an episode had not ended"):
        train(Staying, run_dir=tmp_path, **options)
    run = train(Staying, run_dir=tmp_path, resume=True, max_steps=50, quiet=True)
    assert run.summary["greedy"]["mean"] == 50


class Shelf(Scripted):
    """It takes its length out of one keyword, and keeps its state in another."""

    def __init__(self, settings, shelf):
        self.length, self.shelf = settings.pop("days", 8), shelf

    def observe(self):
        self.shelf[0] = (self.shelf[0] + 1) * (self.steps > 0)
        return super().observe()

    def reward(self, action):
        return float(self.shelf[0])


@pytest.mark.parametrize("shelf", [[0], np.zeros(2000)], ids=["list", "unstored array"])
def test_copies_do_not_share_their_keywords(shelf, tmp_path):
    keywords = {"settings": {"days": 3}, "shelf": shelf}
    run = train(Shelf, env_kwargs=keywords, run_dir=tmp_path, quiet=True, **SMALL)
    assert run.history["batch/mean"][0, 1] == run.evaluate(20).mean == 0 + 1 + 2
    assert evaluate_policy("random", Shelf, 1, 20, env_kwargs=keywords).mean == 3
    assert (
        (keywords["settings"], shelf[0])
        == (run.config["env_kwargs"]["settings"], 0)
        == ({"days": 3}, 0)
    )
    with pytest.raises(ValueError, match="cannot resume"):
        train(Shelf, run_dir=tmp_path, resume=True, env_kwargs={"shelf": np.ones(2000)})
