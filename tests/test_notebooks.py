"""The notebooks are right at an eighth of their sizes. `make notebooks` stores them whole."""

import os
import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SIZES = re.compile(r"\b[\d_]+(?= \* SCALE)|(?<=num_datasets=)\d+")
# These take long at any size, and other tests make the same calls.
LONG = {"4_learned_summaries", "6_raw_data", "8_many_subjects", "9_information"}
LONG |= {"2_mixture_and_prc", "7_existing_python_simulator"}
LONG |= {"3_population_genetics", "5_boarding_school_influenza", "10_benchmark"}
CHECK = """
from types import SimpleNamespace
from tests import examples
examples.{}(SimpleNamespace(**globals()))
"""


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def draws(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def to_store(output):
    """Of the error stream, only warnings mean anything afterwards, and not where they arose."""
    if output.get("name") == "stderr":
        output.text = "".join(re.findall(r"JaxabcWarning: .*\n", output.text))
    return output if output.get("text", True) else None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * (x.stem in LONG)) for x in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_a_notebook_gives_right_answers_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    if not os.environ.get("STORE_NOTEBOOKS"):
        for cell in notebook.cells:
            cell.source = SIZES.sub(lambda size: str(int(size[0]) // 8), cell.source)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECK.format(path.stem.split("_", 1)[1])))
    small = ["--InlineBackend.rc={'figure.dpi': 64}"]
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(
        notebook, timeout=900, resources=resources, record_timing=False, extra_arguments=small
    ).execute()
    notebook.cells.pop()
    assert draws(notebook)
    if os.environ.get("STORE_NOTEBOOKS"):
        for cell in notebook.cells:
            if "outputs" in cell:
                cell.outputs = list(filter(None, map(to_store, cell.outputs)))
        notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
        nbformat.write(notebook, path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_small_figures(path):
    assert draws(nbformat.read(path, as_version=4)) and path.stat().st_size < 300_000
