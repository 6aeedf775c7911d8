import matplotlib.pyplot as plt
import pytest

from examples.support.notebooks import NOTEBOOKS, executed, read

IN_A_KERNEL = "matern-field"  # the others run here, which saves importing and compiling again
EFFORT = 0.15


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def has_a_picture(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.manual
def test_a_notebook_runs_in_a_kernel(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert has_a_picture(executed(read(IN_A_KERNEL, EFFORT)))


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")  # as so few data may give
@pytest.mark.parametrize("name", sorted(set(NOTEBOOKS) - {IN_A_KERNEL}))
def test_a_notebook_runs_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {}
    for cell in code_cells(read(name, EFFORT)):
        exec(cell.source, known)
    assert plt.get_fignums()


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_kept_with_the_outputs_of_a_whole_run(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert has_a_picture(notebook)
