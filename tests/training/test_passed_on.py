"""A run folder from someone else runs nothing and writes nowhere else. Resuming loses nothing."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from runs import BETTING, ROOT, assert_same_weights, flags
from torch_cvar import Run, RunError, train
from torch_cvar.cli import main

SMALL = {"iterations": 1, "episodes": 10, "eval_episodes": 10, "final_episodes": 20, "alpha": 0.5}
SHOP = "import toy_envs\nclass Shop(toy_envs.Gamble): ...\n"
TRAP = "open('sprung', 'w').close()\n"


@pytest.fixture(autouse=True)
def _in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    before = set(sys.modules)
    yield
    assert not (tmp_path / "sprung").exists()
    for name in set(sys.modules) - before:
        if name.startswith(("theirs", "trap", "stall")):
            del sys.modules[name]


def their_run(env, folder="theirs"):
    train(run_dir=folder, quiet=True, env="toy_envs:Gamble-v0", **SMALL)
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"env": env}))


@pytest.mark.parametrize("env", ["theirs/trap.py:Shop", "theirs.trap:Shop"])
@pytest.mark.parametrize("folder", ["theirs", "theirs/seed-3", "another"])
def test_no_run_imports_from_any_run_folder(env, folder, capsys):
    their_run(env, folder)
    if folder == "another":
        their_run(env)
    Path("theirs/trap.py").write_text(TRAP + SHOP)
    for more in [], ["--seeds", "1"]:
        assert main(["train", "--init-from", folder, "--run-dir", "new", *flags(SMALL), *more]) == 2
        assert "lies in the run's own folder or in another" in capsys.readouterr().err


@pytest.mark.parametrize("trap", ["__init__.py", "fast.py"])
def test_a_run_folder_is_no_package_for_the_environments_own_imports(trap):
    optional = "try:\n    from theirs import fast\nexcept ImportError:\n    pass\n"
    Path("stall.py").write_text(optional + SHOP)
    their_run("stall:Shop")
    Path("theirs", trap).write_text(TRAP)
    assert main(["evaluate", "theirs"]) == 0


def test_a_run_folder_does_not_hide_the_real_package(tmp_path):
    their_run("stall:Shop")
    Path("theirs/__init__.py").write_text(TRAP)
    Path("site").mkdir()
    Path("site/theirs.py").write_text(SHOP)
    Path("stall.py").write_text("from theirs import Shop")
    sys.path[:0] = [str(tmp_path), str(tmp_path / "site")]
    assert main(["evaluate", "theirs"]) == 0


def test_the_module_form_of_the_command_imports_nothing_from_the_current_folder():
    Path("tyro.py").write_text(TRAP)
    done = subprocess.run(
        [sys.executable, "-m", "torch_cvar", "export", "--help"], capture_output=True
    )
    assert done.returncode == 0


def test_nothing_is_written_through_a_symbolic_link(tmp_path, capsys):
    their_run("toy_envs:Gamble-v0")
    (mine := tmp_path / "thesis.txt").write_text("mine")
    for name in "config.json", "checkpoint.pt", "summary.json":
        Path(f"theirs/.{name}.partial").symlink_to(mine)
    Path("theirs/frontier.png").symlink_to(mine)
    Path("theirs/before-resume-1").symlink_to(tmp_path / "absent")
    Path("theirs/watch.gif").symlink_to(tmp_path / "absent")
    assert train(run_dir="theirs", resume=True, iterations=2, quiet=True).iterations == 2
    assert main(["watch", "theirs"]) == 0
    assert Path("theirs/before-resume-2/frontier.png").is_symlink()
    Path("theirs/.lock").unlink(missing_ok=True)
    Path("theirs/.lock").symlink_to(mine)
    with pytest.raises(RunError, match="symbolic link"):
        train(run_dir="theirs", resume=True)
    assert (mine.read_text(), (tmp_path / "absent").exists()) == ("mine", False)
    assert not list(Path("theirs").glob(".*.partial"))


def contents(folder):
    names = "config.json", "checkpoint.pt", "summary.json"
    return [Path(folder, name).read_bytes() for name in names]


def test_each_extension_keeps_the_result_before_it(capsys):
    first, before = train(run_dir="run", **BETTING | SMALL), contents("run")
    train(run_dir="run", resume=True)
    assert not list(Path("run").glob("before-*"))
    before = contents("run")
    second = train(run_dir="run", resume=True, iterations=2)
    assert "kept in run/before-resume-1" in capsys.readouterr().out
    train(run_dir="run", resume=True, iterations=3)
    assert contents("run/before-resume-1") == before
    assert_same_weights(Run("run/before-resume-1"), first)
    assert Run("run/before-resume-2").summary == second.summary


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_run_of_an_older_format_is_kept_as_it_was(version):
    stored = ROOT / f"tests/project/format_{version}/betting"
    shutil.copytree(stored, "run")
    train(run_dir="run", resume=True, quiet=True)
    assert contents("run/before-resume-1") == contents(stored)
    assert json.loads(Path("run/config.json").read_text())["format_version"] == 4


@pytest.mark.parametrize("folder", ["my  run; echo hi", "--run", "two\nlines\t$HOME 'q'"])
def test_a_printed_command_names_the_folder_and_the_function_again(folder, capsys):
    Path("stall.py").write_text(
        "import os, toy_envs\n"
        "class Stall(toy_envs.Gamble):\n"
        "    def step(self, action):\n"
        "        broken = os.path.exists('broken') and self.steps > 20\n"
        "        return super().step(action) if not broken else (0, float('nan'), 1, 0, {})\n"
        "def make(): return Stall()\n"
    )
    Path("broken").touch()
    options = flags(SMALL | {"iterations": 5, "num_envs": 1, "env": "stall.py:make"})
    assert main(["train", f"--run-dir={folder}", *options]) == 1
    printed = capsys.readouterr().err.split("To go on: torch-cvar ")[1]
    words = subprocess.run(
        ["bash", "-c", f"printf '%s\\0' {printed}"], capture_output=True, text=True
    )
    Path("broken").unlink()
    assert main(words.stdout.split("\0")[:-1]) == 0
    assert Run(folder).iterations == 5


def test_an_unreadable_folder_is_named(capsys):
    for words in (
        "evaluate {}",
        "export {}",
        "options {}",
        "train --run-dir {}",
        "train --init-from {}",
    ):
        assert main(shlex.split(words.format("x" * 300))) == 1  # Unlike its mode, this stops root.
        assert "cannot read" in capsys.readouterr().err
