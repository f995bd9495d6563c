"""A run hands back its best policy, and noise does not make it hand back a worse one."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings, strategies as st

from torch_cvar import Agent, Evaluation, Run, compare, evaluate_policy, load_policy, train
from torch_cvar.cli import main
from torch_cvar.runs._config import Config
from torch_cvar.runs.training._choice import Chooser
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._contest import Contest
from toy_envs import Scripted


class Drawn:
    """Stands in for the `Judge`. Each cap names a function that draws a policy's returns."""

    steps = 0

    def __init__(self, policies, alpha, seed):
        self.policies, self.alpha, self.random = policies, alpha, np.random.default_rng(seed)

    def evaluate_within(self, steps, contender, count, seed):
        self.steps += count
        return Evaluation.of(self.policies[int(contender.cap or 0)](self.random, count), self.alpha)

    def count_within(self, steps, *contenders):
        return int(steps / len(contenders))

    def measure(self, contender, steps): ...

    def steps_for(self, count, contender):
        return count


def choice_among(policies, steps, seed, **options):
    """The first of the policies is the last policy of the run."""
    config, caps = Config(alpha=0.1, **options), list(range(1, len(policies)))
    learner, last = SimpleNamespace(other_caps=lambda: caps), {"iteration": 1}
    session = SimpleNamespace(
        config=config,
        learner=learner,
        committed=last,
        untrained=None,
        kept=[],
        iteration=1,
        ranks=SimpleNamespace(size=1),
    )
    judge = Drawn(policies, config.alpha, seed)
    choice = Chooser(session, judge, steps).choose()
    assert judge.steps <= steps
    return choice


def chosen(policies, steps, seed, **options):
    """Whether the result is another policy than the last, and which."""
    contender = choice_among(policies, steps, seed, **options).contender
    return contender.key != Contender({"iteration": 1}).key, int(contender.cap or 0)


def normal(mean=0.0, spread=1.0):
    return lambda random, count: random.normal(mean, spread, count)


def test_among_equals_the_last_greedy_policy_stays():
    changed = [chosen([normal()] * 5, 1500, seed)[0] for seed in range(100)]
    assert np.mean(changed) <= 0.1


def test_a_clearly_better_policy_is_found_among_many():
    policies = [normal()] * 6 + [normal(0.8)] + [normal(-0.3)] * 3
    assert [chosen(policies, 3000, seed)[1] for seed in range(10)] == [6] * 10


def test_a_contender_that_breaks_the_environment_is_left_out():
    assert chosen([normal(), lambda *_: 1 / 0, normal(2)], 1000, 0)[1] == 2


def test_a_rare_disaster_that_a_short_sample_misses_seldom_wins():
    def bold(random, count):  # Its CVaR is 0, against the other's 0.9.
        return np.where(random.random(count) < 0.01, -9.0, 1.0)

    picks = [chosen([normal(0.9, 0), bold, bold, bold], 400, seed)[1] for seed in range(100)]
    assert np.mean(np.array(picks) > 0) <= 0.1  # One final in three shows no disaster.


def test_with_level_tails_the_higher_mean_wins_but_not_at_any_price():
    def with_upside(shift):
        return lambda random, count: (
            shift + np.where((x := random.normal(size=count)) > 0, 20 * x, x)
        )

    assert [chosen([normal(), with_upside(0)], 20_000, seed)[1] for seed in range(10)].count(1) >= 8
    assert [chosen([normal(), with_upside(-0.3)], 20_000, seed)[1] for seed in range(10)] == [
        0
    ] * 10


def test_under_a_bound_the_best_mean_that_meets_it_with_confidence_wins():
    cvars_and_means = (3, 5), (2, 6), (0.6, 7), (0, 8), (-1, 9)
    policies = [normal(mean, (mean - cvar) / 1.755) for cvar, mean in cvars_and_means]
    options = {"objective": "constrained", "bound": 0.0}
    picks = [chosen(policies, 40_000, seed, **options)[1] for seed in range(10)]
    assert picks.count(2) >= 8
    assert chosen([policies[3], policies[1]], 40_000, 0, **options)[1] == 1


@pytest.mark.parametrize(("bound", "passed_over"), [(-3, True), (0, False), (-30, False)])
def test_a_richer_policy_that_only_seems_to_meet_the_bound_is_noted(bound, passed_over):
    def spiky(random, count):  # Its CVaR is -2, and its mean 8.8.
        return np.where(np.arange(count) % 50 == 49, -50.0, 10.0)

    choice = choice_among([spiky, normal(5)], 2000, 0, objective="constrained", bound=bound)
    assert (choice.unconfirmed is not None) == passed_over
    assert (choice.contender.cap is None) == (bound == -30)


@settings(max_examples=15)
@given(st.floats(-1e3, 1e3), st.sampled_from([2.0**-20, 1.0, 2.0**20]), st.integers(0, 99))
def test_the_choice_ignores_the_scale_and_level_of_the_returns(level, scale, seed):
    means = 0, 0.3, 0.5, -0.2
    moved = [normal(scale * (level + mean), scale) for mean in means]
    assert chosen(moved, 800, seed) == chosen([normal(mean) for mean in means], 800, seed)


def test_a_policy_that_training_spoils_gives_way_to_an_earlier_one(tmp_path, capsys):
    policy = torch.nn.Linear(3, 2)

    def spoil(figures):
        if figures["iteration"] == 39:
            policy.bias.data += torch.tensor([0, 50])

    options = {
        "alpha": 0.2,
        "batch_steps": 200,
        "algorithm": "capped-ppo",
        "lr": 0.05,
        "iterations": 40,
    }
    run = train("toy_envs:Gamble-v0", policy=policy, run_dir=tmp_path, callback=spoil, **options)
    assert f"policy of iteration {run.best_iteration} of 40" in " ".join(
        capsys.readouterr().out.split()
    )
    assert run.evaluate() == run.evaluate(best=True)
    assert run.evaluate().cvar > 0.7 > -2 > run.evaluate(last=True).cvar
    assert run.summary["result"]["cvar"] > 0.7 > -1 > run.summary["greedy"]["cvar"]
    assert policy.bias.equal(run.load_policy().actor.bias)
    assert run.replay(run.summary["worst"][0]["id"]).repeated
    assert run.replay(run.evaluate(last=True).worst(1)[0]["id"]).repeated
    extended = train(
        "toy_envs:Gamble-v0",
        policy=policy,
        run_dir=tmp_path,
        resume=True,
        iterations=41,
        choice_steps=0,
    )
    assert extended.evaluate() == extended.evaluate(last=True) != extended.evaluate(best=True)


class Patrol(Scripted):
    """It pays for changing the action, and shows nothing. So only chance can do well."""

    length = 10

    def reward(self, action):
        changed, self.last = self.steps > 1 and action != self.last, action
        return float(changed)


@pytest.fixture(scope="module")
def patrol(tmp_path_factory):
    options = {
        "algorithm": "gcvar",
        "iterations": 3,
        "alpha": 0.2,
        "eval_episodes": 20,
        "final_episodes": 100,
    }
    return train(
        f"{__file__}:Patrol", run_dir=tmp_path_factory.mktemp("run"), quiet=True, **options
    )


def test_a_result_that_samples_does_so_everywhere(patrol, capsys):
    assert patrol.summary["result"]["play"] == "sampled"
    assert "in sampled play" in patrol.summary["verdict"][1]
    result, folder = patrol.evaluate(), str(patrol.directory)
    assert result.cvar > 1 > patrol.evaluate(last=True).cvar == patrol.evaluate(greedy=True).cvar
    assert evaluate_policy(load_policy(folder), Patrol, 0.2, 100) == result
    assert compare(lambda _: 0, Run(folder)).verdict == "safer"
    agent = Agent(load_policy(folder), env := Patrol())
    assert {agent.start(*env.reset()) for _ in range(40)} == {0, 1}
    assert main(["evaluate", folder, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["play"], printed["cvar"]) == ("sampled", result.cvar)


@pytest.mark.parametrize("name", ["policy.onnx", "policy.pt2"])
def test_its_file_samples_too(patrol, tmp_path, name):
    file = tmp_path / name
    assert list(patrol.export(file)) == ["observation"]
    assert evaluate_policy(file, Patrol, 0.2, 100).returns.equal(patrol.evaluate().returns)
    seen = np.tile(np.float32(Patrol().reset()[0]), (4000, 1))
    if name == "policy.onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(file)
        first, second = (session.run(["action"], {"observation": seen})[0] for _ in range(2))
    else:
        module = torch.export.load(file).module()
        first, second = (module(observation=torch.from_numpy(seen)).numpy() for _ in range(2))
    chance = patrol.load_policy()(torch.from_numpy(seen[:1])).softmax(1)[0, 1].item()
    assert first.mean() == pytest.approx(chance, abs=0.04)
    assert (first != second).any()


class Order(Scripted):
    action_space = spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 10, (2,))])

    def reward(self, action):
        return action[0] + action[1].sum()


def test_sampled_quantities_are_exported_as_they_are_played(tmp_path):
    sizes = {
        "iterations": 1,
        "batch_steps": 50,
        "eval_episodes": 2,
        "final_episodes": 20,
        "alpha": 0.5,
    }
    run = train(Order, run_dir=tmp_path, quiet=True, **sizes)
    run.export(tmp_path / "policy.pt2", greedy=False)
    played = evaluate_policy(tmp_path / "policy.pt2", Order, 0.5, 20).returns
    torch.testing.assert_close(played, run.evaluate(greedy=False).returns, rtol=1e-5, atol=1e-4)
    assert played.std() > 1


@pytest.mark.parametrize(("crashes", "reason"), [(0, "objective"), (9, "mean"), (14, None)])
def test_a_clearly_higher_mean_settles_it_where_a_noisy_tail_seems_no_worse(crashes, reason):
    ours, theirs = np.full(200, 140.0), np.full(200, 100.0)
    ours[:crashes], theirs[-10:] = -200, -200
    both = (Evaluation.of(returns, 0.1) for returns in (ours, theirs))
    assert Contest(Config(alpha=0.1)).gain(*both, cautious_gain=1) == reason
