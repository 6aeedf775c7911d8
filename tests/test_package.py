import ast
import json
import re
from pathlib import Path

import numpy as np
import pytest

import bayesspec as bs

ROOT = Path(__file__).parents[1]
LAYERS = [
    "runtime",
    "families",
    "data",
    "inference",
    "results",
    "gp",
    "models",
    "studies",
    "commands",
]
FAMILIES = {path.parent.name for path in (ROOT / "bayesspec" / "models").glob("*/model.py")}
SOURCES = {
    path.relative_to(ROOT / "bayesspec").with_suffix("").parts: ast.parse(path.read_text())
    for path in (ROOT / "bayesspec").glob("*/**/*.py")
}


def imports():
    """Each module with each name that it imports from the package, as paths below `bayesspec`."""
    for module, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    package, *imported = (prefix + alias.name).split(".")
                    if package == "bayesspec":
                        yield module, tuple(imported)


def family(path):
    return path[1] if path[0] == "models" and path[1] in FAMILIES else None


def test_imports_point_one_way():
    assert not [(a, b) for a, b in imports() if LAYERS.index(b[0]) > LAYERS.index(a[0])]


def test_the_core_knows_no_family_and_no_family_imports_another():
    assert len(FAMILIES) == 6
    crossing = [(a, b) for a, b in imports() if family(b) not in (None, family(a))]
    assert not [(a, b) for a, b in crossing if a[0] != "commands"]


def test_no_module_reaches_into_the_private_members_of_another():
    reached = []
    for module, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        attributes = [n for n in nodes if isinstance(n, ast.Attribute)]
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.attr for n in attributes if isinstance(n.ctx, ast.Store)}
        own |= {ast.unparse(n.target) for n in nodes if isinstance(n, ast.AnnAssign)}
        own |= {"_replace", "_fields", "_default_transform"}  # of named tuples, and of PyMC
        own |= {"_reduce", "_rebuild"}  # of numba
        reached += [
            (module, ast.unparse(n))
            for n in attributes
            if re.match("_[a-z]", n.attr) and n.attr not in own
            if ast.unparse(n.value) not in ("self", "super()")
        ]
    assert not reached


def test_no_two_classes_share_a_name():
    names = [n.name for tree in SOURCES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def test_objects_are_built_from_explicit_arguments():
    calls = [n for tree in SOURCES.values() for n in ast.walk(tree) if isinstance(n, ast.Call)]
    assert not {ast.unparse(call.func) for call in calls} & {"copy.copy", "vars", "locals"}


def test_public_names_are_in_the_reference():
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    assert all(
        re.search(rf":: bayesspec\.{name}\b", reference) for name in bs.__all__ if name[0] != "_"
    )


@pytest.mark.manual
def test_the_likelihood_in_a_users_own_model():
    notebook = json.loads((ROOT / "examples" / "notebooks" / "custom-model.ipynb").read_text())
    found = {}
    for cell in notebook["cells"]:
        exec("".join(cell["source"]) * (cell["cell_type"] == "code"), found)
    posterior = found["idata"].posterior
    for name, truth in (("range", 0.1), ("nugget", [0.02, 0.1, 0.5])):
        draws = posterior[name]
        assert (abs(draws.mean(("chain", "draw")) - truth) < 4 * draws.std(("chain", "draw"))).all()


@pytest.mark.manual
def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {}
    exec((ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0], found)
    assert found["surface"]["mean"].dims == ("lat", "lon")
    mean = float(found["surface"]["mean"].mean())
    assert mean == pytest.approx(found["counts"]["birds"].mean(), rel=0.1)
    low, best, high = found["fit"].effect("elevation_m", at=[350, 600, 850])["mean"].values
    assert best - (low + high) / 2 == pytest.approx(2 - 2 * np.exp(-((250 / 180) ** 2)), abs=0.3)
