"""The notebooks run, and are stored as a whole run left them. Their own assertions hold them to the library."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_index_lists_every_notebook():
    listed = re.findall(r"\]\(([^)]+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert len(listed) == 9
    assert listed == sorted(path.name for path in FOLDER.glob("*.ipynb"))


@each_notebook
def test_stored_outputs_are_of_one_clean_run(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not [
        each for each in outputs(notebook) if each.output_type == "error" or each.get("name") == "stderr"
    ]
    assert pictures(notebook) >= 2
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert all((FOLDER / target).exists() for target in re.findall(r"\]\(([^)]+\.ipynb)\)", text))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("[3-9]*.ipynb")), ids=lambda path: path.stem)
def test_from_the_third_on_each_tells_a_story_in_pyro_draws_it_and_checks_a_guide(path):
    notebook = nbformat.read(path, 4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert "pyro.sample(" in code
    assert any("image/svg+xml" in output.get("data", {}) for output in outputs(notebook))
    assert any("No check failed." in str(output) for output in outputs(notebook))


@pytest.mark.slow
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    for name in ("MIXZOO_DATA", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored
