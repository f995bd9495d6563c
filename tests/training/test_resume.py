import os
import signal
import time

import pytest

from runs import (
    BETTING,
    TAXI,
    TETRIS,
    assert_same_weights,
    launch,
    logged_steps,
    steps_of,
    wait_for_iteration,
)
from torch_cvar import Run, RunError, train
from torch_cvar.runs._board import Board
from torch_cvar.runs._config import Config
from torch_cvar.runs.training._recorder import FolderRecorder

STREAM = {
    "iterations": 11,
    "batch_steps": 100,
    "alpha": 0.2,
    "eval_episodes": 5,
    "final_episodes": 10,
    "choice_steps": 0,
}
WEIGHTED = STREAM | {"importance_sampling": True, "alpha": 0.01}
DRAWN = WEIGHTED | {"env": "toy_conditions:Insurance", "conditions": "storm=Bernoulli(0.001)"}
VARIANTS = {
    "conditions": DRAWN,
    "conditions in subprocesses": DRAWN
    | {"vectorization": "async", "num_envs": 2, "batch_steps": 40},
    "conditions for gcvar": DRAWN | {"algorithm": "gcvar", "batch_steps": 0, "episodes": 30},
    "tilted steps": WEIGHTED
    | {"env": "toy_conditions:Drifting", "algorithm": "capped-ppo", "num_envs": 7}
    | {"refit_every": 7, "refit_episodes": 100},
    "paper": TETRIS,
    "tilted": TETRIS | {"importance_sampling": True, "refit_every": 4, "refit_episodes": 100},
    "constrained": TETRIS | {"objective": "constrained", "bound": 15.0},
    "mlp": TETRIS | {"policy": "mlp", "linear_iterations": 2},
    "capped-ppo": BETTING | {"iterations": 18},
    "mid-episode": STREAM | {"env": "Pendulum-v1", "max_steps": 20},
    "native rounds": STREAM
    | {"env": "CartPole-v1", "batch_steps": 300, "objective": "constrained", "bound": 9.0},
    "masks": STREAM | {"env": TAXI, "max_steps": 30, "hidden": (8,)},
    "curious": STREAM | {"env": "MountainCar-v0", "max_steps": 30},
    "global generators": STREAM | {"env": "toy_envs:Careless"},
    "subprocesses": STREAM
    | {"env": "toy_envs:Careless", "vectorization": "async", "num_envs": 2, "batch_steps": 10}
    | {"max_steps": 7, "eval_episodes": 1, "final_episodes": 2},
    "default evaluations": {"env": "betting", "iterations": 18, "batch_steps": 300, "alpha": 0.5},
    "from a rule": {"env": "toy_envs:Gamble", "iterations": 18, "batch_steps": 100, "alpha": 0.5}
    | {"init_from": "random", "imitation_steps": 60},
    "any gcvar": BETTING | {"iterations": 18, "alpha_start": 1.0, "entropy": 0.1},
}


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_crash_loses_nothing_and_doubles_no_point(tmp_path, monkeypatch, variant):
    monkeypatch.setattr("torch_cvar.evaluation._judging._PILOT_EPISODES", (8, 8))
    options, save = VARIANTS[variant] | {"quiet": True}, FolderRecorder.save
    unbroken = train(run_dir=tmp_path / "unbroken", **options)
    kept = 2 if variant == "curious" else unbroken.iterations - 3  # Novelty counts early on.

    def crash_two_past_a_checkpoint(self, at_once):
        if self._session.iteration == kept:
            save(self, at_once=True)
        if self._session.iteration == kept + 2:
            raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(FolderRecorder, "save", crash_two_past_a_checkpoint)
        with pytest.raises(MemoryError):
            train(run_dir=tmp_path / "broken", **options)
    assert Run(tmp_path / "broken").iterations == kept
    resumed = train(run_dir=tmp_path / "broken", resume=True, quiet=True)
    assert_same_weights(resumed, unbroken)
    for key in "sampled", "result", "evaluation_steps":
        assert resumed.summary[key] == unbroken.summary[key]
    assert logged_steps(resumed.directory, "speed/seconds") == steps_of(unbroken)
    assert resumed.history["batch/cvar"].equal(unbroken.history["batch/cvar"])


SIGNALLED = TETRIS | {"iterations": 40, "eval_every": 20, "checkpoint_seconds": 0, "threads": 1}


@pytest.fixture(scope="module")
def unsignalled(tmp_path_factory):
    return train(run_dir=tmp_path_factory.mktemp("unbroken"), quiet=True, **SIGNALLED)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_loses_nothing(tmp_path, number, status, unsignalled):
    with launch(SIGNALLED | {"run_dir": tmp_path / "broken"}) as process:
        wait_for_iteration(process, tmp_path / "broken", 5)
        os.kill(process.pid, signal.SIGSTOP)
        try:
            with pytest.raises(RunError, match="another process"):
                train(run_dir=tmp_path / "broken", resume=True)
        finally:
            os.kill(process.pid, number)
            os.kill(process.pid, signal.SIGCONT)
        ended, output = process.finish()
    assert ended == status
    assert "Traceback" not in output
    assert ("--resume" in output) == (number != signal.SIGKILL)
    assert Run(tmp_path / "broken").summary is None
    resumed = train(run_dir=tmp_path / "broken", resume=True, quiet=True)
    assert_same_weights(resumed, unsignalled)
    assert logged_steps(resumed.directory, "batch/cvar") == steps_of(resumed)


@pytest.mark.parametrize("env", ["toy_envs:Countdown", "toy_envs:in_workers"])
def test_a_terminals_ctrl_c_reaches_the_workers_too_and_the_run_is_saved(tmp_path, env):
    options = {"env": env, "vectorization": "async", "num_envs": 2, "batch_steps": 50}
    options |= {"checkpoint_seconds": 0.5}
    with launch(options | {"run_dir": tmp_path, "eval_every": 10**6}) as process:
        wait_for_iteration(process, tmp_path, 1)
        os.killpg(process.pid, signal.SIGINT)
        status, output = process.finish()
    assert status == 130, output
    assert f"Saved at iteration {Run(tmp_path).iterations}." in output
    assert Run(tmp_path).iterations > 0
    assert "Traceback" not in output or env == "toy_envs:in_workers"


def test_a_log_reopened_within_the_second_is_read_in_order(tmp_path):
    time.sleep(-time.time() % 1)
    for iteration, process in enumerate([9, 1]):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("os.getpid", lambda process=process: process)
            with Board(tmp_path, Config(), iteration) as writer:
                writer.add_scalars({"batch/cvar": 0.0}, iteration + 1)
    assert logged_steps(tmp_path, "batch/cvar") == [1, 2]


def test_a_run_can_be_extended_but_not_changed(tmp_path):
    train(run_dir=tmp_path, quiet=True, **TETRIS)
    with pytest.raises(ValueError, match="has --alpha 0.2, and cannot resume with 0.1"):
        train(run_dir=tmp_path, resume=True, alpha=0.1)
    with pytest.raises(ValueError, match="already reached 6"):
        train(run_dir=tmp_path, resume=True, iterations=1)
    assert Run(tmp_path).config["iterations"] == 6
    assert train(run_dir=tmp_path, resume=True, iterations=9, quiet=True).iterations == 21


@pytest.mark.parametrize(
    ("error", "raised", "message"),
    [("KeyError", KeyError, "the simulator broke"), ("NaN", RunError, "NaN or infinite")],
)
def test_a_failing_environment_keeps_the_checkpoint(tmp_path, error, raised, message):
    options = {"env_kwargs": {"fail_after": 100, "error": error}, "num_envs": 1, "batch_steps": 30}
    with pytest.raises(raised, match=message) as caught:
        train("toy_envs:Gamble-v0", run_dir=tmp_path / "my run", **options)
    assert Run(tmp_path / "my run").iterations == 3
    assert caught.match(
        f"Saved at iteration 3. To go on: .* --run-dir '{tmp_path}/my run' --resume"
    )


def test_a_non_finite_update_keeps_the_last_good_checkpoint(tmp_path):
    options = TETRIS | {"lr": 1e308, "radius": float("inf"), "checkpoint_seconds": 0}
    with pytest.raises(RunError, match="last good checkpoint is kept"):
        train(run_dir=tmp_path, **options)
    assert Run(tmp_path).load_policy().theta.isfinite().all()
