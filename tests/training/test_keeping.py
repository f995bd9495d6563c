"""The callback, and starting from a trained run."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from gymnasium import spaces

from runs import BETTING, TETRIS, assert_same_weights
from torch_cvar import Run, train
from torch_cvar.cli._train import given_options
from torch_cvar.runs.training import new_config
from toy_conditions import STORM
from toy_envs import Scripted

GAMBLE = {"alpha": 0.2, "batch_steps": 200, "iterations": 20, "quiet": True}
GAMBLE |= {"eval_episodes": 100, "final_episodes": 500, "choice_steps": 0}


def test_a_callback_sees_each_iteration_and_can_stop_the_run(tmp_path):
    seen = []

    def until_four(figures):
        seen.append(figures)
        return figures["iteration"] == 4

    run = train(run_dir=tmp_path / "stopped", callback=until_four, quiet=True, **BETTING)
    assert [figures["batch/cvar"] for figures in seen] == run.history["batch/cvar"][:, 1].tolist()
    assert ["evaluation/cvar" in figures for figures in seen] == [False, True] * 2
    assert (run.iterations, run.summary["stopped_early"]) == (4, True)
    resumed = train(run_dir=tmp_path / "stopped", resume=True, quiet=True)
    assert_same_weights(resumed, train(run_dir=tmp_path / "unbroken", quiet=True, **BETTING))


def test_a_bold_policy_is_made_safe(tmp_path):
    bold = train("toy_envs:Gamble-v0", objective="mean", run_dir=tmp_path / "bold", **GAMBLE)
    copied = train(init_from=bold, run_dir=tmp_path / "copy", **GAMBLE | {"iterations": 0})
    assert copied.evaluate(greedy=True) == bold.evaluate(greedy=True)
    safe = train(init_from=bold.directory, run_dir=tmp_path / "safe", **GAMBLE)
    assert bold.summary["greedy"]["cvar"] < -2 < 0.7 < safe.summary["greedy"]["cvar"]
    with pytest.raises(ValueError, match="--hidden .* cannot change"):
        train(init_from=bold, hidden=(3,))


def test_a_tetris_network_goes_on_in_another_game(tmp_path):
    small = TETRIS | {"policy": "mlp", "linear_iterations": 1, "iterations": 2, "warm_start": 1}
    first = train(run_dir=tmp_path / "first", quiet=True, **small)
    options = {
        "iterations": 1,
        "episodes": 50,
        "lr": 1e-9,
        "final_episodes": 20,
        "eval_episodes": 20,
    }
    second = train(
        init_from=first, env_kwargs={"height": 8}, run_dir=tmp_path / "second", **options
    )
    assert_same_weights(first, second, 1e-6)
    assert (second.iterations, second.config["alpha"]) == (1, 0.2)


class Order(Scripted):
    """Pays for each unit up to `wanted`, and charges for each beyond it."""

    length = 1

    def __init__(self, limit=10, wanted=60):
        self.action_space, self.wanted = spaces.Box(0, limit, (1,)), wanted

    def reward(self, action):
        return -abs(action[0] - self.wanted)


def test_the_policy_takes_the_new_bounds_and_starts_where_it_was(tmp_path):
    options = GAMBLE | {"eval_episodes": 5, "final_episodes": 5}
    small = train(Order, env_kwargs={"wanted": 70}, run_dir=tmp_path / "small", **options)
    options |= {"init_from": small, "env_kwargs": {"limit": 100}}
    copied = train(Order, run_dir=tmp_path / "copy", **options | {"iterations": 0})
    assert copied.config["env_kwargs"] == {"wanted": 70, "limit": 100}
    assert -61 < copied.summary["greedy"]["mean"] < -50
    train(Order, run_dir=tmp_path / "large", **options | {"iterations": 40})
    assert Run(tmp_path / "large").evaluate(env=Order, greedy=True).mean > -5


def test_fine_tuning_keeps_the_rare_disaster_in_view(tmp_path):
    options = {"max_env_steps": 8000, "eval_episodes": 40, "final_episodes": 400, "quiet": True}
    options |= {"choice_steps": 0}
    drawn = {"conditions": STORM, "importance_sampling": True, "alpha": 0.001}
    first = train("toy_conditions:Insurance", run_dir=tmp_path / "a", **drawn, **options)
    second = train(init_from=first, run_dir=tmp_path / "b", **options)
    assert second.config["importance_sampling"]
    assert second.summary["greedy"]["cvar"] == pytest.approx(-1)
    source = {"init_from": str(first.directory)}
    assert not new_config(source | given_options(["--plain"])).importance_sampling
    assert not new_config(source | {"conditions": None}).importance_sampling
    with pytest.raises(ValueError, match="Give --conditions again"):
        new_config(source | {"env": "CartPole-v1"})
    assert not new_config(
        source | given_options(["--env", "betting", "--conditions", ""])
    ).conditions


def test_which_options_are_inherited(tmp_path):
    kept = {"env": "toy_envs:Drift-v0", "algorithm": "gcvar", "alpha": 0.3, "max_steps": 9}
    kept |= {"num_envs": 3, "vectorization": "sync", "radius": 5000.0, "hidden": (4,)}
    kept |= {"importance_sampling": True, "tilt": 0.5, "refit_episodes": 77}
    own = {"objective": "constrained", "bound": -3.0, "seed": 4, "lr": 0.5, "episodes": 7}
    train(run_dir=tmp_path, iterations=0, final_episodes=10, quiet=True, **kept, **own)
    config = vars(new_config({"init_from": str(tmp_path)}))
    assert {name: config[name] for name in kept} == kept
    assert all(config[name] != value for name, value in own.items())
    assert new_config({"init_from": str(tmp_path), "objective": "constrained"}).bound == -3
    elsewhere = {"init_from": str(tmp_path), "env": "toy_envs:Gamble-v0"}
    with pytest.raises(ValueError, match="Give --importance-sampling again"):
        new_config(elsewhere)
    assert not new_config(elsewhere | {"importance_sampling": False}).importance_sampling


@pytest.mark.parametrize("env", ["toy_envs:Careless", "betting"])
def test_runs_in_threads_do_not_affect_each_other(tmp_path, env):
    def run(name, seed):
        options = BETTING | {"env": env, "seed": seed, "quiet": True}
        return train(run_dir=tmp_path / f"{name}-{seed}", **options)

    singly = [run("alone", seed) for seed in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, ["threaded"] * 2, [0, 1]))
    for threaded, alone in zip(together, singly, strict=True):
        assert_same_weights(threaded, alone)
        assert threaded.summary["sampled"] == alone.summary["sampled"]
