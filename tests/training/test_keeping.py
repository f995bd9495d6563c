"""The best policy, the callback, and starting from a trained run."""

import pytest
import torch

from runs import BETTING, TETRIS, assert_same_weights
from torch_cvar import train

GAMBLE = {"alpha": 0.2, "batch_steps": 200, "iterations": 20, "quiet": True}


def test_a_clearly_better_best_policy_is_pointed_out(tmp_path, capsys):
    policy = torch.nn.Linear(3, 2)

    def spoil(figures):
        if figures["iteration"] == 19:
            policy.bias.data += torch.tensor([0, 50])

    options = GAMBLE | {"quiet": False, "algorithm": "capped-ppo", "lr": 0.05}
    run = train("toy_envs:Gamble-v0", policy=policy, run_dir=tmp_path, callback=spoil, **options)
    assert "iteration 10, is clearly better" in capsys.readouterr().out
    assert run.evaluate(greedy=True, best=True).cvar > 0.7 > -2 > run.evaluate(greedy=True).cvar
    assert run.summary["best"]["greedy"]["cvar"] > 0.7 > -2 > run.summary["greedy"]["cvar"]
    assert policy.bias[1] > 40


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
