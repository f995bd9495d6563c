import math
from functools import partial

import gymnasium as gym
import pytest
import torch
from torch import nn

from runs import BETTING, TETRIS
from torch_cvar import Run, load_policy, train
from torch_cvar.policies._capped import BudgetWaves
from toy_envs import Gamble

GAMBLE = {"alpha": 0.2, "episodes": 200, "iterations": 25, "lr": 0.02, "eval_every": 100}
GAMBLE |= {"eval_episodes": 50, "final_episodes": 1000, "choice_steps": 0}


@pytest.fixture
def run(tmp_path_factory):
    return lambda *env, **options: train(
        *env, run_dir=tmp_path_factory.mktemp("run"), quiet=True, **options
    )


@pytest.mark.parametrize(
    ("options", "mean"),
    [
        ({"algorithm": "gcvar"}, 1),
        ({"algorithm": "gcvar", "objective": "mean"}, 1.7),
        ({"algorithm": "capped-ppo"}, 1),
        ({"algorithm": "capped-ppo", "budget_waves": 4}, 1),
        ({"algorithm": "capped-ppo", "objective": "mean"}, 1.7),
        ({"objective": "wang"}, 1),
        ({"objective": "mean-cvar", "cvar_weight": 0.8}, 1),
        ({"objective": "mean-cvar", "cvar_weight": 0.01}, 1.7),
        ({"objective": "constrained", "bound": -9}, 1.7),
        ({"objective": "constrained", "bound": 0.5}, 1),
        ({"algorithm": "gcvar", "objective": "mean-cvar", "cvar_weight": 0.8}, 1),
        ({"algorithm": "gcvar", "objective": "constrained", "bound": -9}, 1.7),
    ],
)
def test_each_objective_picks_its_side_of_a_gamble(run, options, mean):
    summary = run("toy_envs:Gamble-v0", **GAMBLE, **options).summary
    assert summary["greedy"]["mean"] == pytest.approx(mean, abs=0.34)
    assert abs(summary["sampled"]["mean"] - mean) < 0.4


@pytest.mark.parametrize(
    "options",
    [
        {"lr": 3e-3},
        {"optimizer": "natural"},
        {"optimizer": "natural", "importance_sampling": True},
        {"policy": "mlp", "linear_iterations": 0, "lr": 0.02, "episodes": 150},
    ],
)
def test_tetris_improves_on_its_warm_start(run, options):
    small = TETRIS | {"iterations": 40, "episodes": 300, "eval_every": 40, "eval_episodes": 1000}
    cvar = run(**small | options).history["evaluation/cvar"][:, 1]
    assert cvar[-1] > cvar[0] + 3


def test_capped_ppo_learns_to_bet(run):
    options = {
        "max_env_steps": 200_000,
        "eval_every": 10**6,
        "final_episodes": 10_000,
        "choice_steps": 0,
        "eval_episodes": 100,
    }
    capped = run("betting", **options)
    assert capped.summary["result"]["cvar"] > 3.3  # gcvar stalls at about 1.
    assert 199_000 < capped.env_steps <= 200_000


@pytest.mark.parametrize(
    "pair", [[(1e3, 0), (1e6, 0)], [(1e-3, 0), (1e-7, 0)], [(1, -50), (1, -5000)]]
)
def test_capped_ppo_ignores_the_scale_and_level_of_the_rewards(run, pair):
    """The first rollout is played before the budget has a scale, so both show it loud or faint."""

    def pendulum(scale, shift):
        env = gym.make("Pendulum-v1", max_episode_steps=10)
        return gym.wrappers.TransformReward(env, lambda reward: scale * reward + shift)

    options = {
        "alpha": 0.2,
        "episodes": 40,
        "iterations": 4,
        "lr": 3e-4,
        "final_episodes": 40,
        "choice_steps": 0,
        "eval_episodes": 9,
    }
    actors = (run(partial(pendulum, *how), **options).load_policy().actor for how in pair)
    plain, changed = (torch.nn.utils.parameters_to_vector(each.parameters()) for each in actors)
    assert (plain - changed).abs().mean() < 2.5e-5  # Training moves a weight by about 5e-4.


def test_the_waves_are_those_of_the_budget():
    inputs = torch.tensor([[7.0, math.pi / 4, 3.0]])  # An observation, the budget and the step.
    waves = torch.tensor([[0.5, 0, 0, -0.5]])  # Half the sines, then cosines, of pi / 2 and pi.
    torch.testing.assert_close(BudgetWaves(2)(inputs), torch.cat([inputs, waves], 1))


def test_your_own_module_and_factory(run):
    policy = nn.Linear(1, 2)
    finished = run(Gamble, policy=policy, **GAMBLE | {"lr": 0.2})
    assert policy(torch.ones(1)).softmax(0)[0] > 0.9
    assert torch.equal(load_policy(finished.directory, nn.Linear(1, 2)).bias, policy.bias)
    with pytest.raises(ValueError, match="pass it from Python"):
        load_policy(finished.directory)
    again = Run(finished.directory).evaluate(env=Gamble, policy=nn.Linear(1, 2), greedy=True)
    assert again.mean == pytest.approx(1, abs=0.02)


def test_an_entropy_bonus_keeps_gcvar_exploring(run):
    summary = run("toy_envs:Gamble-v0", **GAMBLE, algorithm="gcvar", entropy=100.0).summary
    assert summary["sampled"]["cvar"] < -0.5


def test_the_schedules(run):
    options = {"schedule": "harmonic", "grow_batch": True, "episodes": 5, "alpha_start": 1.0}
    history = run(**BETTING | options | {"iterations": 8, "lr": 0.1}).history
    assert history["update/step_size"][:, 1].tolist() == pytest.approx(
        [0.1 / i for i in range(1, 9)]
    )
    assert history["update/alpha"][:6, 1].tolist() == pytest.approx([1, 0.8, 0.6, 0.4, 0.2, 0.2])
    assert history["speed/env_steps"][:, 1].diff()[-1] > 6 * 5


def test_the_weights_stay_in_the_ball(run):
    assert run(**TETRIS, radius=0.5).load_policy().theta.norm() <= 0.5 + 1e-6


def test_an_impossible_bound_is_reported(tmp_path, capsys):
    finished = train(run_dir=tmp_path, **TETRIS, objective="constrained", bound=500)
    assert finished.summary["bound_met"] is False
    assert "is not met" in " ".join(capsys.readouterr().out.split())
