"""Environments and policies as people write them, from training to judging."""

import json
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation
from torch import nn
from torch.distributions import Normal, TanhTransform, TransformedDistribution

from runs import board
from torch_cvar import Agent, CVaRWarning, Run, load_policy, train
from torch_cvar.cli import main
from toy_envs import Market, Prices, Scripted

SMALL = {"alpha": 0.5, "iterations": 12, "lr": 0.01, "eval_episodes": 4, "final_episodes": 30}
SMALL |= {"choice_steps": 0}
ALGORITHMS = [{"batch_steps": 300}, {"algorithm": "gcvar", "objective": "mean", "episodes": 100}]


@pytest.fixture
def run(tmp_path_factory):
    return lambda env, **options: train(
        env, run_dir=tmp_path_factory.mktemp("run"), quiet=True, **SMALL | options
    )


class Table(Scripted):
    """The first row says which action pays. As features of each action, no row could tell."""

    observation_space, action_space = spaces.Box(0, 1, (3, 3)), spaces.Discrete(3)

    def observe(self):
        self.right = self.np_random.integers(3)
        return np.float32([np.eye(3)[self.right], [0, 0, 0], [0, 0, 0]])

    def reward(self, action):
        return float(action == self.right)


class Picture(Prices):
    observation_space = spaces.Box(0, 255, (14, 16, 3), np.uint8)

    def observe(self):
        super().observe()
        pixels = self.np_random.integers(0, 60, (14, 16, 3), np.uint8)
        pixels[:, 8 * self.high : 8 * self.high + 8] += 150
        return pixels


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("env", [Prices, Table, Picture])
def test_it_learns_from_what_it_is_shown(run, env, algorithm):
    finished = run(env, **algorithm)
    assert finished.summary["greedy"]["cvar"] == 3
    convolves = any(isinstance(part, nn.Conv2d) for part in finished.load_policy().modules())
    assert convolves == (env is Picture)


def test_a_box_is_read_as_rows_on_request(run):
    finished = run(Table, algorithm="gcvar", policy="linear", action_features=True, iterations=1)
    assert finished.load_policy().theta.shape == (3,)


class Orders(Scripted):
    action_space = spaces.Dict(
        flags=spaces.MultiBinary(2),
        lots=spaces.Box(-1, 2, (1,), np.int64),
        pair=spaces.Tuple([spaces.Box(0, 100, (1,), np.int32), spaces.Discrete(2, start=4)]),
        valve=spaces.Box(np.float32([0, 5]), np.float32([1, 5])),
    )
    length = 1

    def reward(self, action):
        assert self.action_space.contains(action)
        choices = action["flags"] @ [1, -1] + action["lots"][0] + action["pair"][1]
        return choices + action["pair"][0][0] / 100 + action["valve"].sum()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_compound_actions(run, algorithm):
    assert (
        run(Orders, **algorithm).summary["greedy"]["mean"] > 14
    )  # Of 15. Any wrong choice costs 1.


class Squashed(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.mean = nn.Linear(inputs, 1)

    def forward(self, inputs):
        return TransformedDistribution(Normal(self.mean(inputs), 8), TanhTransform())


@pytest.mark.parametrize(("algorithm", "inputs"), [("capped-ppo", 3), ("gcvar", 1)])
def test_a_squashed_policy_that_often_saturates(run, algorithm, inputs):
    class Push(Scripted):
        action_space = spaces.Box(-1, 1)

        def reward(self, action):
            return action[0]

    finished = run(Push, policy=Squashed(inputs), algorithm=algorithm, episodes=100, lr=0.3)
    assert finished.evaluate(greedy=True).mean > 2


def test_one_shared_instance(run):
    env = Market()
    finished = run(lambda: env, batch_steps=20, eval_every=2)
    assert finished.history["batch/mean"][:, 1].unique().tolist() == [3]
    assert finished.summary["greedy"]["mean"] == 3


def test_the_environment_that_is_passed_is_the_one_judged(run):
    finished = run(Market, env_kwargs={"split": "test"}, iterations=0)
    assert finished.evaluate().mean == Run(finished.directory).evaluate(env=Market).mean == -3
    for env in partial(Market, split="train"), partial(Market, "train"), lambda: Market(), Market():
        assert finished.evaluate(env=env).mean == 3
    assert finished.evaluate(env_kwargs={"split": "train"}).mean == 3
    with pytest.raises(ValueError, match="has 1 inputs, but this environment has 9"):
        finished.evaluate(env=Table)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_wrappers_statistics_are_kept(run, algorithm):
    def make():
        return NormalizeObservation(Prices())

    folder = run(make, **algorithm).directory
    assert Run(folder).evaluate(env=make, greedy=True).cvar == 3
    Agent(load_policy(folder), env := make())
    assert abs(env.reset(seed=0)[0][0]) == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="NormalizeObservation"):
        Run(folder).evaluate(env=Prices)


def test_returns_that_differ_by_rounding(run):
    class Tenths(Scripted):
        def reward(self, action):
            self.order = self.np_random.permutation(3) if self.steps == 1 else self.order
            return (0.1, 0.2, 0.3)[self.order[self.steps - 1]]

    finished = run(Tenths, batch_steps=100)
    assert finished.summary["greedy"]["cvar"] == pytest.approx(0.6)
    assert len(board(finished.directory).Tensors("returns/batch")) == 12


@pytest.mark.parametrize(("alpha", "message"), [(0.95, "confidence level"), (0.01, "under one")])
def test_a_strange_alpha_is_questioned(run, alpha, message):
    with pytest.warns(CVaRWarning, match=message):
        finished = run(Market, alpha=alpha, iterations=0)
    with pytest.warns(CVaRWarning, match=message):
        finished.evaluate()


@pytest.fixture
def shop(tmp_path, monkeypatch):
    source = (
        "import gymnasium, toy_envs\nclass Shop(toy_envs.Market): ...\ndef make(): return Shop()\n"
    )
    (tmp_path / "shop.py").write_text(source + "gymnasium.register('Shop-v0', Shop)")
    forget_shop()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield lambda env: main(
        f"train --env {env} --iterations 0 --final-episodes 20 --run-dir r".split()
    )
    forget_shop()


def forget_shop():
    sys.modules.pop("shop", None)
    gym.registry.pop("Shop-v0", None)


@pytest.mark.parametrize("env", ["shop:Shop-v0", "shop:Shop"])
def test_a_file_in_the_current_folder(shop, env, capsys):
    assert shop(env) == 0
    forget_shop()
    capsys.readouterr()
    assert main(["evaluate", "r", "--json", "--env-kwargs", '{"split": "test"}']) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["mean"] == -3
    assert "Importing shop from" in printed.err


@pytest.mark.parametrize(("inside", "stored"), [(True, "shop:Shop"), (False, "r.shop:Shop")])
def test_a_run_cannot_import_from_its_own_folder(
    shop, tmp_path, monkeypatch, capsys, inside, stored
):
    shop("shop:Shop")
    forget_shop()
    (tmp_path / "shop.py").rename(tmp_path / "r" / "shop.py")
    config = tmp_path / "r" / "config.json"
    config.write_text(config.read_text().replace("shop:Shop", stored))
    monkeypatch.chdir("r" if inside else ".")
    assert main(["evaluate", str(tmp_path / "r")]) == 2
    assert "lies in the run's own folder" in capsys.readouterr().err
    assert not {"shop", "r.shop"} & set(sys.modules)
    if inside:
        assert main(["evaluate", ".", "--env", stored]) == 0


def test_a_run_cannot_call_a_function_unless_it_is_named(shop, capsys):
    assert shop("shop:make") == 0
    assert main(["evaluate", "r"]) == 2
    assert "not an environment class" in capsys.readouterr().err
    assert main(["evaluate", "r", "--env", "shop:make"]) == 0


def test_a_failed_start_leaves_its_folder_free(tmp_path):
    with pytest.raises(KeyError):
        train(Market, env_kwargs={"split": "oops"}, run_dir=tmp_path)
    assert train(Market, run_dir=tmp_path, **SMALL | {"iterations": 0}).summary
    assert torch.load(tmp_path / "checkpoint.pt")["format_version"] == 4
