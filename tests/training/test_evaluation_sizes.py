"""Default evaluations are sized by their steps, and a long one shows its progress."""

import pytest

from torch_cvar import train
from torch_cvar.cli import main
from torch_cvar.evaluation import _progress
from torch_cvar.runs.training import new_config
from toy_envs import Scripted

TINY = {"iterations": 1, "batch_steps": 50, "alpha": 0.1, "quiet": True}


def lasting(steps):
    return type("Lasting", (Scripted,), {"length": steps})


@pytest.mark.parametrize(("length", "episodes"), [(2, 500), (40, 120), (90, 100)])
def test_the_steps_set_the_count_but_the_cvar_keeps_its_interval(tmp_path, length, episodes):
    run = train(lasting(length), final_steps=6000, eval_episodes=1, run_dir=tmp_path, **TINY)
    assert run.summary["greedy"]["episodes"] == run.summary["sampled"]["episodes"] == episodes
    assert run.summary["greedy"]["cvar_interval"]
    assert run.evaluate().episodes == episodes


def test_a_given_count_is_exact_even_on_resuming(tmp_path):
    train(Scripted, final_steps=600, eval_steps=60, run_dir=tmp_path, **TINY)
    run = train(Scripted, final_episodes=11, run_dir=tmp_path, resume=True, quiet=True)
    assert run.summary["greedy"]["episodes"] == run.evaluate().episodes == 11


def test_a_longer_run_gets_longer_evaluations():
    short, long = (new_config({"env": "Pendulum-v1", "max_env_steps": n}) for n in (60_000, 10**6))
    assert (short.final_steps, long.final_steps) == (30_000, 500_000)
    assert (short.eval_steps, long.eval_steps) == (4000, 25_000)


def test_only_a_long_evaluation_shows_its_progress(tmp_path, capsys, monkeypatch):
    train("toy_envs:Scripted", eval_episodes=1, final_episodes=100, run_dir=tmp_path, **TINY)
    command = ["evaluate", str(tmp_path), "--json"]
    monkeypatch.setattr(_progress, "_FIRST_SECONDS", 1e6)
    assert (main(command), "evaluating" in capsys.readouterr().err) == (0, False)
    monkeypatch.setattr(_progress, "_FIRST_SECONDS", 0)
    main(command)
    printed = capsys.readouterr()
    assert "evaluating: 0 of 100 episodes" in printed.err
    assert printed.out.startswith("{")
    train("toy_envs:Scripted", run_dir=tmp_path, resume=True, quiet=True)
    assert "evaluating" not in "".join(capsys.readouterr())
