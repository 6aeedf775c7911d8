import ast
import json
import re
from pathlib import Path

import pytest

import bayesspec as bs

ROOT = Path(__file__).parents[1]
LAYERS = (
    "runtime data covariance transforms likelihoods prediction classical inference results models "
    "studies commands"
)


def test_imports_point_one_way():
    layers = LAYERS.split()
    for path in (ROOT / "bayesspec").glob("*/**/*.py"):
        own = layers.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bayesspec."):
                assert layers.index(node.module.split(".")[1]) <= own, (path, node.module)


def test_public_names_are_documented():
    assert all(getattr(bs, name).__doc__ for name in bs.__all__)


def test_public_names_are_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert all(
        re.search(rf":: bayesspec\.{name}\b", reference) for name in bs.__all__ if name[0] != "_"
    )


def test_the_likelihood_in_a_users_own_model():
    notebook = json.loads((ROOT / "examples" / "notebooks" / "custom-model.ipynb").read_text())
    found = {}
    for cell in notebook["cells"]:
        exec("".join(cell["source"]) * (cell["cell_type"] == "code"), found)
    posterior = found["idata"].posterior
    for name, truth in (("range", 0.1), ("nugget", [0.02, 0.1, 0.5])):
        draws = posterior[name]
        assert (abs(draws.mean(("chain", "draw")) - truth) < 4 * draws.std(("chain", "draw"))).all()


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {}
    exec((ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0], found)
    assert found["surface"]["mean"].shape == (101, 101)
    assert bs.load("fit.nc").summary()["estimate"]["range"] == pytest.approx(10, rel=0.3)
