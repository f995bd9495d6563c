import ast
import subprocess
import sys

import pytest

from runs import ROOT

LAYERS = [
    "risk",
    "losses",
    "optim",
    "environments",
    "policies",
    "rollouts",
    "algorithms",
    "evaluation",
    "runs",
    "reproduction",
    "integrations",
    "cli",
]
SHARED = "_costs", "_errors", "_options", "_run_folders", "_text"


def imports(package):
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_each_layer_imports_only_those_above_it():
    assert {path.parent.name for path in ROOT.glob("torch_cvar/*/__init__.py")} == set(LAYERS)
    for index, layer in enumerate(LAYERS):
        names = imports(ROOT / "torch_cvar" / layer)
        used = {name.split(".")[1] for name in names if name.startswith("torch_cvar.")}
        assert used <= {*LAYERS[: index + 1], *SHARED}, layer


def test_each_package_is_imported_through_its_init():
    for layer in LAYERS:
        for name in imports(ROOT / "torch_cvar" / layer):
            outside = name.startswith(("torch_cvar.", "cvar_envs.")) and name.split(".")[1] not in (
                layer,
                *SHARED,
            )
            assert not (outside and "._" in name), f"{layer} imports {name}"


def test_the_environments_never_import_torch():
    assert not [name for name in imports(ROOT / "envs") if name.startswith("torch")]


def test_importing_the_library_loads_nothing_heavy():
    loaded = python(
        "import sys; from torch_cvar import CVaRSurrogateLoss, GaussianPolicy; print(*sys.modules)"
    ).stdout.split()
    assert "torch_cvar" in loaded
    assert not {"numba", "gymnasium", "tensorboard", "matplotlib"} & set(loaded)


def test_the_trainer_does_not_wait_for_torchs_compiler():
    loaded = python("import sys; from torch_cvar import train; print(*sys.modules)").stdout.split()
    assert "torch" in loaded
    assert "torch._dynamo" not in loaded


@pytest.mark.parametrize(("extra", "package"), [("sb3", "stable_baselines3"), ("torchrl",) * 2])
def test_a_missing_extra_gives_the_install_command(extra, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"torch_cvar.integrations.{extra}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install "\.\[{extra}\]"'):
        __import__(f"torch_cvar.integrations.{extra}")


def test_tensorboards_own_command_starts():
    assert subprocess.run([sys.executable, "-m", "tensorboard.main", "--version"]).returncode == 0


def test_only_its_own_package_and_the_tables_of_names_spell_an_algorithm():
    for name, own in ("gcvar", "gcvar"), ("capped-ppo", "capped"):
        files = [p for p in ROOT.glob("torch_cvar/**/*.py") if f'"{name}"' in p.read_text()]
        assert {p.name for p in files if p.parent.name != own} <= {"_registry.py", "_games.py"}
