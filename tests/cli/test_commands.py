import json
import subprocess
import sys

import pytest
from PIL import Image

from runs import TETRIS, flags
from torch_cvar import Run
from torch_cvar.cli import main
from torch_cvar.reproduction._tetris import _QUICK


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    maze = {
        "env": "guarded-maze",
        "episodes": 10,
        "iterations": 1,
        "final_episodes": 10,
        "eval_episodes": 10,
    }
    for name, options in {
        "cvar": TETRIS,
        "mean": TETRIS | {"objective": "mean"},
        "maze": maze,
    }.items():
        assert main(["train", *flags(options | {"run_dir": root / name})]) == 0
    return root


def test_evaluate_prints_one_json_object(runs, capsys):
    assert (
        main(["evaluate", str(runs / "cvar"), "--json", "--episodes", "300", "--alpha", "0.1"]) == 0
    )
    printed, stored = json.loads(capsys.readouterr().out), Run(runs / "cvar")
    assert printed["cvar"] == stored.evaluate(300, 0.1).cvar <= printed["var"] < printed["mean"]
    assert (printed["alpha"], printed["episodes"]) == (0.1, 300)
    assert printed["env_steps"] == stored.env_steps > 0


def test_compare_draws_and_tabulates(runs, tmp_path, capsys):
    output = tmp_path / "new" / "both.png"
    assert main(["compare", str(runs / "cvar"), str(runs / "mean"), "--output", str(output)]) == 0
    assert Image.open(output).width > 800
    assert f"{Run(runs / 'mean').evaluate().mean:.1f} (" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cvar", "maze"])
def test_watch_writes_a_gif(runs, name, capsys):
    assert main(["watch", str(runs / name), "--episodes", "11", "--max-frames", "12"]) == 0
    with Image.open(runs / name / "watch.gif") as film:
        assert 2 < film.n_frames <= 12
    words = capsys.readouterr().out.replace(",", "").split()
    assert float(words[-6]) >= float(words[-4])


@pytest.mark.parametrize(("over", "option"), [("cvar-weight", "cvar_weight"), ("alpha", "alpha")])
def test_sweep_trains_each_value_once(tmp_path, over, option):
    command = [
        "sweep",
        "--over",
        over,
        "--values",
        "0.3",
        "1",
        "--run-dir",
        str(tmp_path),
        *flags(TETRIS),
    ]
    assert main(command) == 0
    stamp = (tmp_path / f"{over}-1" / "checkpoint.pt").stat().st_mtime_ns
    assert main(command) == 0
    assert (tmp_path / f"{over}-1" / "checkpoint.pt").stat().st_mtime_ns == stamp
    assert Run(tmp_path / f"{over}-0.3").config[option] == 0.3
    points = json.loads((tmp_path / "sweep.json").read_text())["points"]
    assert [(point["value"], point["alpha"]) for point in points] == [(0.3, 0.2), (1, 0.2)]
    assert Image.open(tmp_path / "sweep.png").width > 400
    assert main([*command, "--seed", "1"]) == 1


def test_reproduce_runs_quickly_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setitem(_QUICK, "max_steps", 40)
    command = ["reproduce", "--quick", "--run-dir", str(tmp_path)]
    assert main(command) == 0
    first = json.loads((tmp_path / "results.json").read_text())
    (tmp_path / "runs" / "cvarsgd-1" / "summary.json").unlink()
    assert main(command) == 0
    assert json.loads((tmp_path / "results.json").read_text()) == first
    averse, neutral = first["arms"]["CVaRSGD"], first["arms"]["policy gradient"]
    assert (
        averse[0]["mean"][0] == neutral[0]["mean"][0] != neutral[1]["mean"][0]
    )  # The warm starts.
    assert {claim["claim"][0] for claim in first["claims"]} == set("ABCDEFG")
    assert Image.open(tmp_path / "figure.png").width > 1000


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fly", "no command 'fly'"),
        ("train --alpha 5", "--alpha must be in (0, 1]"),
        ("train --episodes 0", "--episodes must be positive"),
        ("train --episodes 1000000000", "--episodes must be at most"),
        ("train --env betting --hidden 1000000 1000000", "--hidden must add up to at most"),
        ("train --init-from missing", "there is no run in missing"),
        ("train --threads 0", "--threads must be positive"),
        ("train --objective constrained", "needs --bound"),
        ("train --policy mlp --budget-waves 4", "needs --algorithm capped-ppo"),
        ("train --bound 3", "needs --objective constrained"),
        ("train --env Nowhere-v0", "cannot use the environment 'Nowhere-v0'"),
        ("train --env nowhere:Env-v0", "No module named 'nowhere'"),
        ('train --env-kwargs {"height":99}', "height must be"),
        ("train --env betting --importance-sampling", "no tilted dynamics"),
        ("train --env betting --optimizer natural", "needs --policy linear"),
        ("train --device warp", "cannot use --device warp"),
        ("train --resume", "no run to resume"),
        ("evaluate missing", "there is no run in missing"),
        ("evaluate missing --episodes 0", "--episodes must be positive"),
        ("evaluate missing --greedy --sampled", "not both"),
        ("sweep --values 0.5 2", "--cvar-weight must be in [0, 1]"),
        ("reproduce --seeds 0", "--seeds must be positive"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(
    command, message, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_help_fits_a_screen(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    assert 10 < len(capsys.readouterr().out.splitlines()) < 45


def test_help_does_not_wait_for_torch():
    program = """
import contextlib, sys
from torch_cvar.cli import _COMMANDS, main
for command in "--version", *_COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
sys.exit("torch" in sys.modules or "numpy" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
