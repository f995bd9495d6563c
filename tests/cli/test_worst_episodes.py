import csv
import json
import re
import shutil
import sys
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import gymnasium as gym
import matplotlib
import pytest
import torch
from PIL import Image

from runs import TAXI, TETRIS
from torch_cvar import Agent, CVaRWarning, train
from torch_cvar.cli import main
from toy_envs import Scripted

UNTRAINED = {"iterations": 0, "final_episodes": 70, "alpha": 0.2}


@pytest.mark.parametrize("sampled", [[], ["--sampled"]])
@pytest.mark.parametrize(
    ("options", "drawn"),
    [
        (TETRIS | {"warm_start": 0}, "watch.gif"),
        ({"env": "betting"}, "watch.png"),
        ({"env": "guarded-maze", "max_steps": 9}, "watch.gif"),
        ({"env": "toy_envs:Careless"}, "watch.png"),
    ],
    ids=["kernel", "native", "rendered", "global generators"],
)
def test_a_listed_episode_is_played_again(tmp_path, capsys, options, drawn, sampled):
    run = train(run_dir=tmp_path, quiet=True, **options | UNTRAINED)
    assert main(["evaluate", str(tmp_path), "--worst", "3", "--json", *sampled]) == 0
    worst = json.loads(capsys.readouterr().out)["worst"]
    returns = run.evaluate(greedy=not sampled).returns
    assert [episode["return"] for episode in worst] == returns.sort().values[:3].tolist()
    trace = tmp_path / "steps.csv"
    assert main(["watch", str(tmp_path), "--replay", worst[2]["id"], "--trace", str(trace)]) == 0
    assert "did not repeat" not in capsys.readouterr().err
    steps = list(csv.DictReader(trace.read_text().splitlines()))
    assert [int(step["step"]) for step in steps] == [*range(worst[2]["length"])]
    assert sum(float(step["reward"]) for step in steps) == pytest.approx(worst[2]["return"])
    assert Image.open(tmp_path / drawn).width > 150


def test_a_trace_holds_what_was_seen_done_and_reported(tmp_path):
    run = train(TAXI, max_steps=5, run_dir=tmp_path, quiet=True, **UNTRAINED)
    steps = run.replay(run.evaluate().worst(1)[0]["id"]).steps
    with run.sampler() as sampler:
        model = sampler.envs.first.unwrapped.P
    for step, following in pairwise(steps):
        outcome = step["prob"], following["observation"], step["reward"], False
        assert model[step["observation"]][step["action"]] == [outcome]


def test_an_episode_that_does_not_repeat_is_reported(tmp_path):
    class Fading(Scripted):
        paid = 0

        def reward(self, action):
            Fading.paid -= 1
            return Fading.paid

    run = train(Fading, num_envs=1, run_dir=tmp_path, quiet=True, **UNTRAINED)
    with pytest.warns(CVaRWarning, match="did not repeat"):
        assert not run.replay(run.evaluate().worst(1)[0]["id"]).repeated
    with pytest.raises(ValueError, match="not an episode's id"):
        run.replay("7")


def test_watch_shows_the_worst_and_evaluate_draws_the_tail(tmp_path, capsys):
    run = train("hedging", run_dir=tmp_path, quiet=True, **UNTRAINED)
    assert main(["watch", str(tmp_path)]) == 0
    assert run.evaluate().worst(1)[0]["id"] in capsys.readouterr().out
    assert main(["evaluate", str(tmp_path), "--plot", str(tmp_path / "tail.png")]) == 0
    assert {"greedy", "sampled"} & set(capsys.readouterr().out.split()) == {"greedy"}
    assert Image.open(tmp_path / "tail.png").width > 800


def test_compare_says_which_is_safer_and_keeps_names_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = {"alpha": 0.2, "batch_steps": 200, "iterations": 20, "quiet": True}
    options |= {"eval_episodes": 100, "final_episodes": 1000}
    for name, objective in ("_base", "mean"), (r"$\safe$", "cvar"):
        train("toy_envs:Gamble-v0", objective=objective, run_dir=name, **options)
    shutil.copytree("_base", "[same]")
    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    assert main(["compare", "_base", r"$\safe$", "[same]", "--greedy", "--output", "c.svg"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.partition("safer?")[2].splitlines()]
    assert [(row[0], row[-1]) for row in rows[2:4]] == [(r"$\safe$", "yes"), ("[same]", "tell")]
    assert all(
        f"{name}</text>" in (tmp_path / "c.svg").read_text() for name in ("_base", r"$\safe$")
    )


def test_a_trace_holds_a_scalar_tensor(tmp_path):
    class Reporting(Scripted):
        def step(self, action):
            return *super().step(action)[:4], {"load": torch.tensor(2.5), "all": torch.ones(2)}

    run = train(Reporting, run_dir=tmp_path, quiet=True, **UNTRAINED)
    step = run.replay(run.evaluate().worst(1)[0]["id"]).steps[0]
    assert (step["load"], "all" in step) == (2.5, False)


def compared(capsys, folder, env, first, second, *flags):
    """The second run's row of differences, and the warnings. Both have the same policy."""
    for name, options in ("a", first), ("b", second):
        train(env, run_dir=folder / name, quiet=True, **UNTRAINED | options)
    words = [str(folder / "a"), str(folder / "b"), "--output", str(folder / "c.png"), *flags]
    assert main(["compare", *words]) == 0
    printed = capsys.readouterr()
    return [row for row in printed.out.splitlines() if row.split()[:1] == ["b"]][-1], printed.err


@pytest.mark.parametrize(
    ("env", "first", "second", "warning"),
    [
        ("toy_envs:Endless-v0", {"max_steps": 5}, {"max_steps": 9}, "with --max-steps 5"),
        ("CartPole-v1", {"num_envs": 5}, {"num_envs": 9, "vectorization": "sync"}, ""),
    ],
)
def test_compare_plays_every_run_alike(tmp_path, capsys, env, first, second, warning):
    row, warnings = compared(capsys, tmp_path, env, first, second)
    assert row.split()[1] == "0"
    assert row.split()[-1] == "tell"
    assert warning in warnings


def test_compare_refuses_runs_that_would_play_in_different_environments(tmp_path, capsys):
    first, second = ({"env_kwargs": {"days": days}} for days in (2, 3))
    row = compared(capsys, tmp_path, "hedging", first, second, "--env-kwargs", '{"days": 4}')[0]
    assert row.split()[1] == "0"
    train("betting", run_dir=tmp_path / "c", quiet=True, **UNTRAINED)
    for other, more, message in (
        ("b", ["--env-kwargs", '{"cost": 0}'], "differ in days"),
        ("b", ["--env", "hedging"], "differ in days"),
        ("c", [], "different environments, hedging and betting"),
    ):
        words = [str(tmp_path / "a"), str(tmp_path / other), "--output", str(tmp_path / "c.png")]
        assert main(["compare", *words, *more]) == 2
        assert message in capsys.readouterr().err


def test_compare_gives_a_function_the_same_episodes_and_names_one_that_fails(
    tmp_path, capsys, monkeypatch
):
    run = train("CartPole-v1", run_dir=tmp_path / "a", quiet=True, **UNTRAINED)
    agent = Agent(run.load_policy(), gym.make("CartPole-v1"), greedy=True)

    class Twin:
        def reset(self):
            self.started = False

        def __call__(self, seen):
            act, self.started = (
                partial(agent.step, seen, 1) if self.started else partial(agent.start, seen),
                True,
            )
            return act({})

    monkeypatch.setitem(sys.modules, "own", SimpleNamespace(Twin=Twin, wild=lambda _: 7))
    command = ["compare", str(run.directory), "--greedy", "--output", str(tmp_path / "c.png")]
    assert main([*command[:2], "own:Twin", *command[2:]]) == 0
    assert re.search(r"own:Twin +0 +0 +cannot tell", capsys.readouterr().out)
    assert main([*command[:2], "random", "own:wild", *command[2:]]) == 1
    assert "in the evaluation of own:wild" in capsys.readouterr().err
