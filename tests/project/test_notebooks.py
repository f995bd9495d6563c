import nbformat
import pytest
from nbclient import NotebookClient

from runs import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_has_its_plots_saved(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "benchmarks"))  # The hedging notebook's rivals.
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
    (setup,) = (cell for cell in notebook.cells if "QUICK = False" in cell.source)
    setup.source = setup.source.replace("QUICK = False", "QUICK = True")
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(notebook) == saved > 0
