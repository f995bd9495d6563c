import nbformat
import pytest
from nbclient import NotebookClient

from runs import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("name", ["1_the_loss", "2_tetris", "3_importance_sampling"])
def test_it_runs_and_has_its_plots_saved(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    saved = plots(notebook)
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
    (setup,) = (cell for cell in notebook.cells if "QUICK = False" in cell.source)
    setup.source = setup.source.replace("QUICK = False", "QUICK = True")
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(notebook) == saved > 0
