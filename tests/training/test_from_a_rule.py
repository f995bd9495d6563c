"""Starting from the user's rule: imitating it, ending no worse, and saying how the two compare."""

import math
import re

import numpy as np
import pytest
from gymnasium import spaces

from runs import board
from torch_cvar import Agent, Run, evaluate_policy, train
from torch_cvar.algorithms import _imitation
from torch_cvar.cli import main
from torch_cvar.policies import gaussian_heads
from torch_cvar.runs import RunError
from toy_envs import Gamble, Scripted
from toy_markets import DrawingMarket


@pytest.fixture(autouse=True)
def _short_fits(monkeypatch):
    monkeypatch.setattr(_imitation, "_UPDATES", (200, 200))


class Depot(Scripted):
    """The best order is the forecast, near 20, in a range of thousands."""

    observation_space, action_space, length = spaces.Box(0, 50), spaces.Box(0, 3200), 4

    def observe(self):
        self.forecast = self.np_random.uniform(10, 30)
        return np.float32([self.forecast])

    def reward(self, action):
        return 10 - abs(action[0] - self.forecast) + self.np_random.normal()


def forecast(observation):
    return observation


def printed(capsys):
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("algorithm", ["capped-ppo", "gcvar"])
def test_a_run_that_training_wrecks_still_ends_as_good_as_the_rule(tmp_path, algorithm, capsys):
    sizes = {
        "max_env_steps": 6000,
        "imitation_steps": 1500,
        "eval_episodes": 10,
        "final_episodes": 200,
    }
    run = train(
        Depot, init_from=forecast, alpha=0.2, lr=0.5, algorithm=algorithm, run_dir=tmp_path, **sizes
    )
    assert "The result is the imitation of your rule" in printed(capsys)
    rule = evaluate_policy(forecast, Depot, 0.2, 200)
    assert run.evaluate(last=True).cvar < rule.cvar - 1
    assert run.evaluate().cvar == pytest.approx(rule.cvar, rel=0.02)
    agent = Agent(run.load_policy(), Depot())
    assert agent.start(np.float32([25]), {})[0] == pytest.approx(25, abs=0.3)
    assert agent.step(np.float32([25]), -20, {})[0] == pytest.approx(25, abs=0.5)


def test_the_noise_starts_on_the_scale_of_the_rules_actions_and_survives_a_resume(tmp_path):
    options = {
        "init_from": forecast,
        "alpha": 0.5,
        "imitation_steps": 300,
        "batch_steps": 100,
        "quiet": True,
    }
    options |= {"eval_episodes": 2, "final_episodes": 20, "choice_steps": 0, "iterations": 3}
    unbroken = train(Depot, run_dir=tmp_path / "a", **options)
    (head,) = gaussian_heads(unbroken.load_policy())
    assert (head.units()[1] * head.parts()[1].exp()).item() == pytest.approx(
        10 / math.sqrt(12), rel=0.3
    )
    train(Depot, run_dir=tmp_path / "b", callback=lambda _: True, **options)
    resumed = train(Depot, run_dir=tmp_path / "b", resume=True, quiet=True)
    assert resumed.summary["comparison"] == unbroken.summary["comparison"]


def test_a_bold_rule_is_made_safer_and_shown_beside_the_result(tmp_path, capsys):
    run = train(
        Gamble,
        init_from=lambda _: 1,
        alpha=0.2,
        max_env_steps=14_000,
        imitation_steps=300,
        final_episodes=400,
        run_dir=tmp_path,
    )
    text, summary = printed(capsys), run.summary
    assert summary["verdict"][0].startswith("The result is safer than your rule.")
    assert text.index("your rule ") < text.index(" result ") < text.index("safer?")
    assert summary["baseline"]["cvar"] < -2 < 0.7 < summary["result"]["cvar"]
    gain = summary["result"]["cvar"] - summary["baseline"]["cvar"]
    assert summary["comparison"]["cvar_difference"] == pytest.approx(gain)
    line = board(tmp_path / "baseline").Tensors("Greedy play/CVaR at alpha = 0.2")
    assert (line[0].step, line[-1].step) == (300, run.env_steps)
    assert {point.tensor_proto.float_val[0] for point in line} == {
        np.float32(summary["baseline"]["cvar"])
    }


class Hidden(Scripted):
    """It pays for a guess of a coin that it does not show."""

    coin = 0

    def observe(self):
        Hidden.coin = self.np_random.integers(2)
        return super().observe()

    def reward(self, action):
        return float(action == Hidden.coin)


def test_a_rule_that_played_fewer_episodes_is_set_beside_the_result_on_those(tmp_path):
    options = {"init_from": forecast, "alpha": 0.05, "max_env_steps": 2600, "quiet": True}
    summary = train(Depot, run_dir=tmp_path, **options).summary
    count, sentence = summary["baseline"]["episodes"], summary["verdict"][0]
    assert count < summary["result"]["episodes"]
    assert f"On the {count} episodes that both played" in sentence
    ours, theirs = map(float, re.findall(r"a mean of (-?\d+\.?\d*)", sentence))
    assert ours - theirs == pytest.approx(summary["comparison"]["mean_difference"], abs=0.11)


def test_a_rule_that_is_better_is_said_to_be_so_first(tmp_path):
    sizes = {"iterations": 0, "imitation_steps": 200, "final_episodes": 50, "num_envs": 1}
    run = train(
        Hidden, init_from=lambda _: Hidden.coin, alpha=0.5, run_dir=tmp_path, quiet=True, **sizes
    )
    assert run.summary["verdict"][0].startswith("Your rule is safer than the result.")
    assert "The imitation fell short" in run.summary["verdict"][2]


def test_the_rule_and_the_result_share_episodes_where_a_native_form_draws_others(tmp_path):
    sizes = {"iterations": 0, "imitation_steps": 200, "final_episodes": 30}
    run = train(
        "CartPole-v1", init_from=lambda _: 0, alpha=0.5, run_dir=tmp_path, quiet=True, **sizes
    )
    assert "each episode gave both the same return" in run.summary["verdict"][0]
    assert run.replay(run.summary["worst"][0]["id"]).repeated


def test_an_exported_file_is_imitated_from_the_command_line_for_each_seed(tmp_path):
    sizes = ["--alpha", "0.5", "--iterations", "0", "--final-episodes", "40"]
    first = train(
        Gamble,
        init_from="random",
        imitation_steps=200,
        run_dir=tmp_path / "a",
        iterations=0,
        final_episodes=40,
        alpha=0.5,
    )
    first.export(file := tmp_path / "a.pt2")
    words = [
        "train",
        "--env",
        "toy_envs:Gamble",
        "--init-from",
        str(file),
        "--imitation-steps",
        "200",
    ]
    assert (
        main([*words, *sizes, "--seeds", "1", "--threads", "1", "--run-dir", str(tmp_path / "b")])
        == 0
    )
    assert Run(tmp_path / "b" / "seed-1").evaluate() == first.evaluate()


def test_a_run_that_stopped_in_its_imitation_has_no_policy_to_hand_out(tmp_path, capsys):
    def interrupted(observation):
        raise KeyboardInterrupt

    sizes = {"iterations": 0, "imitation_steps": 40, "final_episodes": 20, "alpha": 0.5}
    with pytest.raises(KeyboardInterrupt):
        train(Depot, init_from=interrupted, run_dir=tmp_path / "run", **sizes)
    assert "will start anew" in printed(capsys)
    for use in (
        Run(tmp_path / "run").load_policy,
        lambda: Run(tmp_path / "run").export(tmp_path / "policy.pt2", env=Depot),
        lambda: train(Depot, init_from=tmp_path / "run", run_dir=tmp_path / "next", iterations=1),
    ):
        with pytest.raises(RunError, match="not finished imitating"):
            use()
    assert train(Depot, init_from=forecast, run_dir=tmp_path / "run", resume=True).load_policy()


def test_a_run_that_stopped_before_training_keeps_its_imitation_and_asks_for_the_rule(
    tmp_path, capsys
):
    calls = []

    def interrupted(observation):
        if len(calls) > 45:
            raise KeyboardInterrupt
        calls.append(1)
        return observation

    sizes = {"iterations": 0, "imitation_steps": 40, "final_episodes": 20, "alpha": 0.5}
    with pytest.raises(KeyboardInterrupt):
        train(Depot, init_from=interrupted, run_dir=tmp_path, **sizes)
    assert "init_from=" in capsys.readouterr().out
    assert Run(tmp_path).env_steps == 40
    with pytest.raises(ValueError, match="give the rule again"):
        train(Depot, run_dir=tmp_path, resume=True)
    assert train(Depot, init_from=forecast, run_dir=tmp_path, resume=True).env_steps == 40


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"imitation_steps": 5}, "needs a rule"),
        ({"batched": True}, "needs a rule"),
        ({"init_from": forecast, "imitation_steps": 99, "max_env_steps": 50}, "cannot be more"),
        ({"init_from": "toy_envs:nothing"}, "cannot load toy_envs:nothing"),
        ({"init_from": lambda _: [1, 2]}, "shape"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_folder_free(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        train(Depot, run_dir=tmp_path, **options)
    assert not list(tmp_path.glob("[!.]*"))


def test_a_starting_run_plays_as_many_closing_episodes_as_the_result(tmp_path):
    options = {"alpha": 0.5, "max_env_steps": 2000, "quiet": True}
    first = train(Depot, run_dir=tmp_path / "a", **options)
    summary = train(Depot, init_from=first, run_dir=tmp_path / "b", **options).summary
    assert summary["baseline"]["episodes"] == summary["result"]["episodes"] >= 20
    assert train(Depot, run_dir=tmp_path / "b", resume=True, max_env_steps=2500).env_steps > 2000


@pytest.mark.parametrize("position", [1.0, 0.5])
def test_training_can_leave_a_constant_rule_even_on_a_bound(tmp_path, position):
    options = {"init_from": lambda _: [position], "imitation_steps": 3000, "max_env_steps": 20_000}
    options |= {"env_kwargs": {"signal": 2, "clues": 2}, "alpha": 0.2, "quiet": True}
    # No constant position has a CVaR over zero.
    assert train(DrawingMarket, run_dir=tmp_path, **options).summary["result"]["cvar"] > 2
