"""Default evaluations keep within training's steps, and every phase shows its progress."""

import signal
import time

import pytest

from torch_cvar import Run, train
from torch_cvar.cli import main
from torch_cvar.evaluation import _progress
from torch_cvar.runs.training import _display
from toy_envs import Scripted

TINY = {"iterations": 1, "batch_steps": 50, "alpha": 0.1, "quiet": True}


def lasting(steps):
    return type("Lasting", (Scripted,), {"length": steps})


@pytest.mark.parametrize(("length", "episodes"), [(2, 600), (40, 150), (90, 100)])
def test_the_steps_set_the_count_but_the_cvar_keeps_its_interval(tmp_path, length, episodes):
    run = train(lasting(length), final_steps=6000, eval_episodes=1, run_dir=tmp_path, **TINY)
    assert run.summary["greedy"]["episodes"] == run.summary["sampled"]["episodes"] == episodes
    assert run.summary["greedy"]["cvar_interval"]
    assert run.evaluate().episodes == episodes


def test_a_given_count_is_exact_even_on_resuming(tmp_path):
    train(Scripted, final_steps=600, eval_steps=60, run_dir=tmp_path, **TINY)
    run = train(Scripted, final_episodes=11, run_dir=tmp_path, resume=True, quiet=True)
    assert run.summary["greedy"]["episodes"] == run.evaluate().episodes == 11


class Counted(Scripted):
    """Episodes of 5 to 45 steps, or longer under the action 1. It counts every step."""

    taken = 0

    def step(self, action):
        Counted.taken += 1
        self.steps += 1
        ended = self.steps >= 5 + 40 * self.np_random.random() ** (2 - action)
        return self.observe(), self.np_random.normal(action), ended, False, {}


@pytest.mark.parametrize(
    ("steps", "options"),
    [
        (1000, {}),
        (5000, {"objective": "frontier"}),
        (5000, {"init_from": lambda _: 0}),
        (3000, {"env": Counted()}),
    ],
)
def test_evaluations_take_no_more_steps_than_training(tmp_path, steps, options):
    Counted.taken = 0
    run = train(
        **{"env": Counted} | options, alpha=0.2, max_env_steps=steps, run_dir=tmp_path, quiet=True
    )
    assert run.env_steps + run.summary["evaluation_steps"] == Counted.taken
    assert 0.5 * steps < run.summary["evaluation_steps"] <= run.env_steps <= steps
    assert run.history["greedy/cvar"][-1, 0] == run.iterations


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
def test_too_few_steps_give_no_cvar_and_say_how_many_episodes_would(tmp_path, capsys):
    run = train(lasting(100), alpha=0.05, max_env_steps=1500, run_dir=tmp_path)
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("Plan: 1.5k steps of training, and at most 1.5k steps of evaluation.")
    assert "--episodes 200 or more" in printed
    assert "CVaR of" not in printed
    assert run.evaluate(env=lasting(2)).episodes == 200


def test_a_slow_step_does_not_silence_the_run_nor_delay_the_answer_to_ctrl_c(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(_display, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_display, "_POLL_SECONDS", 0.01)
    shown = []

    def wait_for(text):
        for _ in range(3000):
            shown.append(capsys.readouterr().out)
            if text in "".join(shown):
                return
            time.sleep(0.01)
        pytest.fail(f"{text!r} was never shown")

    class Slow(Scripted):
        def reward(self, action):
            if not (tmp_path / "config.json").exists():
                wait_for("checking the environment")
            elif "Ctrl-C" not in "".join(shown):
                wait_for(" left")
                signal.raise_signal(signal.SIGINT)
                wait_for("Press Ctrl-C again")
            return 1.0

    with pytest.raises(KeyboardInterrupt):
        train(Slow, max_env_steps=5000, run_dir=tmp_path)
    assert Run(tmp_path).iterations == 1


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
