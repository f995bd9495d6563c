"""`train --seeds` in parallel: failures, signals and other commands must lose nothing."""

import os
import shlex
import signal
import time
from pathlib import Path
from types import GenericAlias, SimpleNamespace

import psutil
import pytest

from processes import Forked
from runs import assert_same_weights, flags, launch
from torch_cvar import Run, train
from torch_cvar.cli import _seed_process, main
from toy_envs import Gamble

SMALL = {"iterations": 4, "episodes": 20, "eval_episodes": 10, "final_episodes": 20, "alpha": 0.5}
SMALL |= {"checkpoint_seconds": 0}
GATED = """
import os, pathlib, time, toy_envs, torch_cvar

class Gated(toy_envs.Gamble):
    '''In a child process, after iteration 1 or 5, it obeys the file named for its seed.'''

    def step(self, action):
        seed = next((word for word in os.sys.argv if "seed-" in word), "").partition("seed-")[2][:1]
        if seed and (gate := pathlib.Path(f"gate-{seed}")).exists():
            run = pathlib.Path(f"runs/seed-{seed}")
            if (run / "checkpoint.pt").exists() and torch_cvar.Run(run).iterations in (1, 5):
                pathlib.Path(f"waiting-{seed}").write_text(str(os.getpid()))
                while gate.exists():
                    assert gate.read_text() != "fail", "the simulator broke"
                    time.sleep(0.02)
        return super().step(action)
"""


@pytest.fixture(autouse=True)
def _in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gated.py").write_text(GATED)


class ForkedSeed(Forked):
    """In the place of a seed's `Popen`, whose new interpreter takes seconds to start."""

    def __init__(self, words):
        super().__init__(_seed_process.__file__, words[-1], beside_parent=True)

    returncode = property(Forked.poll)
    __class_getitem__ = classmethod(GenericAlias)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()

    def wait(self, seconds=None):
        self._process.join(seconds)


@pytest.fixture
def _forked_seeds(monkeypatch):
    forking = SimpleNamespace(Popen=ForkedSeed, TimeoutExpired=TimeoutError)
    monkeypatch.setattr("torch_cvar.cli._seed_processes.subprocess", forking)


def command(*seeds, **more):
    return SMALL | {"env": "gated.py:Gated", "run_dir": "runs"} | more, "--seeds", *seeds


def gate(*seeds):
    for seed in seeds:
        Path(f"gate-{seed}").touch()


def wait_for(*paths):
    deadline = time.monotonic() + 90
    while not all(Path(path).exists() and Path(path).stat().st_size for path in paths):
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.usefixtures("_forked_seeds")
def test_a_second_command_is_refused_and_a_failing_seed_stops_the_others(capsys):
    gate(0, 1)
    with launch(*command(0, 1, 2, threads=2)) as first:
        wait_for("waiting-0", "waiting-1")
        for taken in "0", "2":
            assert main(["train", *flags(command()[0]), "--seeds", "7", taken]) == 1
            assert "another process is training" in capsys.readouterr().err
        assert sorted(os.listdir("runs")) == ["seed-0", "seed-1", "seed-2"]
        Path("gate-0").write_text("fail")
        other = psutil.Process(int(Path("waiting-1").read_text()))
        while psutil.pid_exists(int(Path("waiting-0").read_text())):
            time.sleep(0.02)
        time.sleep(0.2)  # For the request to stop to arrive.
        Path("gate-1").unlink()
        status, output = first.finish()
    assert (status, "the simulator broke" in output, "seed 0 stopped" in output) == (1, True, True)
    assert (other.is_running(), Run("runs/seed-1").iterations) == (False, 2)
    assert os.listdir("runs/seed-2").count("config.json") == 1
    assert (
        main([*shlex.split(output.split("To go on: ")[1].splitlines()[0])[1:], "--threads", "1"])
        == 0
    )
    for seed in range(3):
        alone = train(Gamble, seed=seed, run_dir=f"alone-{seed}", quiet=True, **SMALL)
        assert_same_weights(Run(f"runs/seed-{seed}"), alone)


@pytest.mark.usefixtures("_forked_seeds")
def test_a_second_ctrl_c_ends_an_extension_that_the_printed_command_then_finishes():
    assert main(["train", *flags(command(threads=1)[0]), "--seeds", "0", "1", "2"]) == 0
    gate(1)
    with launch(
        {"run_dir": "runs", "iterations": 6, "threads": 2}, "--resume", "--seeds", 0, 1
    ) as child:
        wait_for("waiting-1")
        while Run("runs/seed-0").summary is None:
            time.sleep(0.05)
        stuck = psutil.Process(int(Path("waiting-1").read_text()))
        for _ in range(2):
            time.sleep(0.6)
            assert child.poll() is None
            os.kill(child.pid, signal.SIGINT)
        status, output = child.finish()
    assert (status, "Traceback" in output, stuck.is_running()) == (130, False, False)
    assert (
        main([*shlex.split(output.split("To go on: ")[1].splitlines()[0])[1:], "--threads", "1"])
        == 0
    )
    assert [Run(f"runs/seed-{seed}").iterations for seed in range(3)] == [6, 6, 4]


def test_seeds_that_wait_for_an_extension_get_it_too(monkeypatch):
    assert main(["train", *flags(command(threads=1)[0]), "--seeds", "0", "1"]) == 0

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("torch_cvar.cli._train_seeds.train_seed", interrupted)
        assert main(shlex.split("train --run-dir runs --resume --iterations 6 --threads 1")) == 130
    assert main(shlex.split("train --run-dir runs --resume --threads 1")) == 0
    assert [Run(f"runs/seed-{seed}").iterations for seed in (0, 1)] == [6, 6]
    assert [Run(path).iterations for path in Path("runs").glob("*/before-*")] == [4, 4]


def test_a_killed_seed_is_named_without_a_traceback():
    gate(0)
    with launch(*command(0, 1, threads=2)) as parent:
        wait_for("waiting-0")
        os.kill(int(Path("waiting-0").read_text()), signal.SIGKILL)
        status, output = parent.finish()
    assert (status, "Traceback" in output) == (1, False)
    assert "seed 0 was ended by signal 9" in output
