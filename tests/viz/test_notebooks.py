from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_notebooks_are_stored_without_outputs():
    assert len(NOTEBOOKS) >= 6
    assert not any(cell.outputs for path in NOTEBOOKS for cell in code_cells(nbformat.read(path, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_ends_in_a_picture(path, tmp_path, monkeypatch):
    for name in ("MPLBACKEND", "XLA_FLAGS"):
        monkeypatch.delenv(name, raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=None).execute(cwd=tmp_path)
    assert "image/png" in code_cells(notebook)[-1].outputs[-1].data
