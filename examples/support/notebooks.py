"""Run the notebooks, and keep their outputs, which the site shows."""

import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from examples.support.report import options

NOTEBOOKS = {
    path.stem: path for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
}


def read(name, effort=None):
    """An `effort` replaces the notebook's own, if it has one. Under 1 it takes fewer data."""
    notebook = nbformat.read(NOTEBOOKS[name], 4)
    for cell in notebook.cells:
        if effort is not None and "parameters" in cell.metadata.get("tags", ()):
            cell.source = f"effort = {effort}"
    return notebook


def executed(notebook):
    """By a new kernel, in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        return NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)


def without_noise(outputs):
    """Of the error stream only the package's warnings are kept: no progress bars, and no paths."""
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"BayesspecWarning: .*\n", output.text))
        if output.get("text") != "":
            yield output


if __name__ == "__main__":
    for name in options(__doc__, names=list(NOTEBOOKS)).names:
        notebook = executed(read(name))
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = list(without_noise(cell.outputs))
        nbformat.write(notebook, NOTEBOOKS[name])
        print(name, flush=True)
