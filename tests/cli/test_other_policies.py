"""`evaluate` and `compare` on policies that are no runs."""

import json
import re
import sys

import pytest
from PIL import Image

from torch_cvar import train
from torch_cvar.cli import main
from torch_cvar.runs import evaluate_policy

ENV = "--env", "toy_envs:Gamble-v0"


@pytest.fixture(autouse=True)
def _rules(tmp_path, monkeypatch):
    (tmp_path / "rules.py").write_text("safe = lambda _: 0\nbold = lambda _: 1\nlost = lambda _: 7")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "rules", raising=False)


def test_evaluate_says_what_it_loads_and_gives_the_exact_tail(capsys):
    assert (
        main(["evaluate", "rules:bold", *ENV, "--alpha", "0.2", "--episodes", "3000", "--json"])
        == 0
    )
    output = capsys.readouterr()
    low, high = json.loads(output.out)["cvar_interval"]
    assert low < (-10 + 2.83) / 2 < high
    assert "Loading bold from the module rules." in output.err
    assert main(["evaluate", "rules:safe", *ENV, "--episodes", "200", "--worst", "1"]) == 0
    assert "sampled" not in capsys.readouterr().out


def test_compare_says_whether_a_run_is_safer_than_a_rule(capsys):
    sizes = {"episodes": 200, "iterations": 25, "final_episodes": 1000, "eval_episodes": 20}
    train(ENV[1], alpha=0.2, run_dir="run", quiet=True, **sizes).export("run.pt2")
    assert (
        main(["compare", "rules:bold", "run", "run.pt2", "random", "rules:safe", "--greedy"]) == 0
    )
    rows = capsys.readouterr().out.partition("safer?")[2]
    gains = dict(re.findall(r"(?m)^ *(\S+) +(.*) +yes *$", rows))
    assert gains["run"] == gains["run.pt2"] == gains["rules:safe"] != gains["random"]


def test_compare_needs_no_run():
    assert main(["compare", "rules:safe", "random", *ENV, "--episodes", "200"]) == 0
    picture = Image.open("compare.png")
    assert picture.width > 2 * picture.height


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate rules:safe", "name one with --env"),
        ("evaluate rules:lost ENV", "gave the action 7, which is not in Discrete(2)"),
        ("evaluate rules:absent ENV", "cannot load rules:absent"),
        ("evaluate absent:safe ENV", "No module named 'absent'"),
        ("evaluate rules.py ENV", "rules.py is not a policy"),
        ("evaluate absent.zip ENV", "there is no file absent.zip"),
        ("evaluate broken.zip ENV", "is not a saved Stable-Baselines3 model"),
        ("evaluate broken.onnx ENV", "cannot load broken.onnx"),
        ("evaluate broken.pt2 ENV", "cannot load broken.pt2"),
        ("evaluate random ENV --best", "--best needs a run folder"),
        ("evaluate random ENV --vec-normalize x", "is for a Stable-Baselines3 model"),
        ("compare random rules:safe ENV --vec-normalize x", "exactly one .zip"),
    ],
)
def test_bad_input_gets_one_line(command, message, capsys, tmp_path):
    for suffix in "zip", "onnx", "pt2":
        (tmp_path / f"broken.{suffix}").write_text("not this")
    assert main(command.replace("ENV", " ".join(ENV)).split())
    error = capsys.readouterr().err
    assert message in error.splitlines()[-1]
    assert "Traceback" not in error


def test_a_rules_file_is_read_even_if_a_loaded_module_has_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "random.py").write_text("def random(observation):\n    return 0\n")
    assert evaluate_policy("random.py:random", "toy_envs:Gamble", 0.5, 20).mean < 2
