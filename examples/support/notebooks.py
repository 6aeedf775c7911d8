"""Run the notebooks, and keep each one's first picture for the docs."""

import base64
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from examples.support.report import FIGURES, options

NOTEBOOKS = {
    path.stem: path for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
}


def run(name, scale=1.0):
    """Every cell's outputs, from a new kernel in an empty folder."""
    notebook = nbformat.read(NOTEBOOKS[name], 4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source = f"scale = {scale}"
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900).execute(cwd=folder)
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(outputs):
    return [
        base64.b64decode(o.data["image/png"]) for o in outputs if "image/png" in o.get("data", ())
    ]


if __name__ == "__main__":
    for name in options(__doc__, names=list(NOTEBOOKS)).names:
        outputs = run(name)
        (FIGURES / "notebooks" / f"{name}.png").write_bytes(pictures(outputs)[0])
        shown = [o for o in outputs if "\r" not in o.get("text", "")]  # not the progress bars
        print(name, *(o.get("text") or o.data["text/plain"] for o in shown), sep="\n", flush=True)
