import pytest

from examples.support.notebooks import NOTEBOOKS, pictures, run


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_draws(name, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert pictures(run(name, scale=0.15))
