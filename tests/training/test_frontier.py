"""One run for every alpha, on a task whose best action for each is known."""

import json

import numpy as np
import pytest
import torch
from gymnasium import spaces

from runs import BETTING, board
from torch_cvar import Agent, load_policy, train
from torch_cvar.cli import main
from toy_envs import Scripted


class Stakes(Scripted):
    """Takes 1 for sure, or 4 with a 10% chance of 0, or 12 with a 50% chance of -1.

    The first has the best CVaR up to an alpha of 0.13, the second up to 0.85, and then the third.
    """

    action_space, length = spaces.Discrete(3), 1

    def reward(self, action):
        chance, loss, gain = [(0, 1, 1), (0.1, 0, 4), (0.5, -1, 12)][action]
        return float(loss if self.np_random.random() < chance else gain)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"max_env_steps": 30_000, "eval_every": 10, "final_episodes": 2000, "alpha": 0.05}
    options |= {"choice_steps": 0}
    folder = tmp_path_factory.mktemp("run")
    return train(Stakes, objective="frontier", run_dir=folder, eval_episodes=100, **options)


@pytest.mark.parametrize(("alpha", "action", "cvar"), [(0.05, 0, 1), (0.4, 1, 3), (1, 2, 5.5)])
def test_each_tail_gets_its_best_action(run, alpha, action, cvar):
    result = run.evaluate(2000, for_alpha=alpha, greedy=True)
    assert result.alpha == alpha
    assert result.cvar_interval[0] - 1e-6 <= cvar <= result.cvar_interval[1] + 1e-6
    agent = Agent(load_policy(run.directory, for_alpha=alpha), Stakes(), greedy=True)
    assert agent.start(np.float32([0]), {}) == action


def test_alpha_chooses_the_tail_that_is_measured(run):
    assert run.evaluate(500, 0.05, for_alpha=1, greedy=True).cvar == pytest.approx(-1)


def test_the_run_ends_with_the_mean_against_the_cvar(run):
    points = run.summary["frontier"]
    assert [point["for_alpha"] for point in points] == [0.05, 0.1, 0.25, 0.5, 1]
    assert (points[0]["mean"], points[0]["cvar"]) == pytest.approx((1, 1))
    assert (points[-1]["mean"], points[-1]["cvar"]) == pytest.approx((5.5, -1), abs=0.4)
    assert points[3]["own_tail"]["cvar"] == pytest.approx(3.2, abs=0.2)
    assert (run.directory / "frontier.png").exists()
    assert any(tag.endswith("/frontier") for tag in board(run.directory).Tags()["tensors"])


def test_the_commands_take_for_alpha(run, tmp_path, capsys):
    subject = [str(run.directory), "--env", f"{__name__}:Stakes", "--for-alpha", "1"]
    main(["evaluate", *subject, "--greedy", "--json", "--episodes", "2000"])
    report = json.loads(capsys.readouterr().out)
    assert (report["alpha"], report["for_alpha"]) == (1, 1)
    assert report["cvar"] == pytest.approx(5.5, abs=0.5)
    main(["export", *subject, "--output", str(tmp_path / "bold.pt2")])
    exported = torch.export.load(tmp_path / "bold.pt2").module()
    zero = torch.zeros(1)
    assert exported(observation=zero[None], return_so_far=zero, step=zero).item() == 2


@pytest.mark.parametrize("alpha", [0.01, 1.5, 0, float("nan"), "0.1"])
def test_a_tail_that_was_not_trained_for_is_refused(run, alpha):
    with pytest.raises(ValueError, match=r"must be from 0\.05 to 1"):
        run.evaluate(100, for_alpha=alpha)


def test_an_ordinary_run_has_no_other_tails(tmp_path):
    run = train(run_dir=tmp_path, quiet=True, **BETTING | {"iterations": 1})
    with pytest.raises(ValueError, match="needs a run of --objective frontier"):
        run.load_policy(for_alpha=0.5)
