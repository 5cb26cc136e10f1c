"""The example notebook runs in a real Jupyter kernel, and its maps are right."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).resolve().parents[1] / "examples" / "absorption_depth.ipynb"
CHECKS = """
assert errors["Chlorophyll, 670 nm", "fused"] < errors["Chlorophyll, 670 nm", "cube"] / 2
assert errors["Water, 1200 nm", "fused"] < errors["Water, 1200 nm", "cube"]
"""


def test_the_notebook_draws_depths_that_beat_the_cubes_own(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
