"""The notebook runs in a real kernel, away from the checkout; and the citation names this version."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import popsim

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_notebook_is_stored_without_outputs_and_draws_its_figures(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "docs" / "first-experiment.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []


def test_the_citation_names_this_version():
    assert f"version: {popsim.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()
