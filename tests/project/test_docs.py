"""Each page's code runs from top to bottom, with its commands cut down to a small size."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from runs import ROOT, flags
from torch_cvar.cli import main
from torch_cvar.cli._train import given_options
from torch_cvar.runs._defaults import _EVALUATION_SIZES, _FEWEST_WEIGHTED
from torch_cvar.runs.training import new_config

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_TRAINING = {"iterations": 2, "episodes": 40, "eval_episodes": 20, "final_episodes": 40}
SMALL = {
    "train": _TRAINING | {"warm_start": 0},
    "sweep": _TRAINING | {"warm_start": 0},
    "evaluate": {"episodes": 100},
    "compare": {"episodes": 100},
    "watch": {"episodes": 20, "max_frames": 5},
}


def check_command(line):
    words = shlex.split(line, comments=True)
    match words:
        case ["torch-cvar", "reproduce", *_]:  # tests/cli runs its quick form.
            pass
        case ["torch-cvar", command, *rest]:
            small = {} if "--resume" in rest else SMALL.get(command, {})
            if "--init-from rules" in line:
                small = small | {"imitation_steps": 200}
            small = small | ({"threads": 1} if "--seeds" in rest else {})
            assert main([command, *rest, *flags(small)]) == 0, line
        case ["torchrun", *rest]:
            options = given_options(rest[rest.index("train.py") + 1 :])
            new_config({k: v for k, v in options.items() if k not in ("run_dir", "resume")})
        case ["make", target, *_]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["python", script, *_]:
            assert (ROOT / script).exists()
        case _:
            assert words[0] in ("pip", "uv"), f"no way to check: {line}"


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind in "eval", "final":  # Few episodes, where the page leaves them to the defaults.
        monkeypatch.setitem(_EVALUATION_SIZES, kind, (_EVALUATION_SIZES[kind][0], 0, 0))
        monkeypatch.setitem(_FEWEST_WEIGHTED, kind, _FEWEST_WEIGHTED[kind] // 5)
    monkeypatch.setattr("torch_cvar.evaluation._judging._PILOT_EPISODES", (100, 100))
    monkeypatch.setattr("torch_cvar.runs.training._closing.CHOICE_SHARE", 0)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for module in "shop", "rules", "market", "plant", "pump":
        monkeypatch.delitem(sys.modules, module, raising=False)
    text, namespace = page.read_text(), {}
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "python":
            if named := re.match(r"# (\w+\.py)\n", code):
                Path(named[1]).write_text(code)
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        elif language == "bash":
            for line in code.replace("\\\n", "").splitlines():
                check_command(line)
    for path, anchor in re.findall(r"\]\((?!https:)([\w./-]*)#?([\w-]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()]


def test_the_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text() == page, "run docs/make_api.py"
