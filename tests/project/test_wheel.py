import os
import subprocess
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

from runs import BETTING, ROOT, flags
from torch_cvar import Run


def test_the_wheel_is_whole_and_trains_from_another_folder(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    assert {path.parent.name for path in site.glob("*/py.typed")} == {"torch_cvar", "cvar_envs"}
    assert "MIT" in next(site.glob("*.dist-info/licenses/LICENSE")).read_text()
    program = (
        "import sys, cvar_envs, torch_cvar, importlib.metadata as m;"
        f"assert all(p.__file__.startswith({str(site)!r}) for p in (cvar_envs, torch_cvar));"
        "assert m.version('torch-cvar') == torch_cvar.__version__;"
        "sys.exit(m.distribution('torch-cvar').entry_points['torch-cvar'].load()())"
    )
    command = [sys.executable, "-c", program, "train", *flags(BETTING | {"algorithm": "gcvar"})]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert Run(tmp_path / "runs" / "betting-cvar").summary["iterations"] == BETTING["iterations"]
