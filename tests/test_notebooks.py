"""The notebooks run. To store them with new outputs: `make notebooks`."""

import os

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def draws(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    small = ["--InlineBackend.rc={'figure.dpi': 64}"]
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(
        notebook, timeout=900, resources=resources, record_timing=False, extra_arguments=small
    ).execute()
    assert draws(notebook)
    if os.environ.get("STORE_NOTEBOOKS"):
        print(*(out.text for out in outputs_of(notebook) if "Warning" in out.get("text", "")))
        for cell in notebook.cells:
            if "outputs" in cell:  # progress bars mean nothing afterwards
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
        nbformat.write(notebook, path)


@each_notebook
def test_a_notebook_is_stored_with_small_figures(path):
    assert draws(nbformat.read(path, as_version=4)) and path.stat().st_size < 300_000
