import os

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

from runs import ONE_THREAD, ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all the notebooks, as importing torch takes seconds."""
    manager, rivals = AsyncKernelManager(), {"PYTHONPATH": str(ROOT / "benchmarks")}
    run_sync(manager.start_kernel)(
        cwd=str(tmp_path_factory.mktemp("kernel")), env=os.environ | rivals | ONE_THREAD
    )
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_has_its_plots_saved(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
    (setup,) = (cell for cell in notebook.cells if "QUICK = False" in cell.source)
    setup.source = setup.source.replace("QUICK = False", "QUICK = True")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    (client := NotebookClient(notebook, km=kernel)).execute()
    client.kc.stop_channels()
    assert plots(notebook) == saved > 0
