"""Cached code follows all the code that it can reach, and nothing else."""

import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest

import bayesspec as bs
from bayesspec.runtime import code_cache
from bayesspec.runtime.arrays import kernel

MODULE = """
import numpy as np
from bayesspec.runtime.arrays import inlined, kernel
SCALE, TABLE = 2.0, np.arange(3.0)

@inlined
def inner(x, shift=1.0):
    return SCALE * x + TABLE[1] + shift

@kernel
def middle(x):
    "Words."
    return sum([inner(v) for v in x])

@kernel
def outer(x):
    return middle(x)

@kernel
def unrelated(x):
    return x + 7
"""
CALLEE = """
from bayesspec.runtime.arrays import kernel

@kernel
def height():
    return 1.0
"""
CALLER = """
from bayesspec.callee import height
from bayesspec.runtime.arrays import kernel

@kernel
def parabola(theta):
    return height() - theta[0] ** 2, -2 * theta
"""
# Prints the parabola's top by its kernel and by a graph, each with its hits in the cache.
SCRIPT = """
import numpy as np, pymc as pm
from bayesspec.caller import parabola
from bayesspec.inference.density import Density
from bayesspec.inference.op import log_likelihood
print(parabola(np.zeros(1))[0], parabola.stats.cache_hits.total())
with pm.Model() as model:
    x = pm.math.sin(pm.Flat("x"))  # which no tape has
    pm.Potential("top", log_likelihood(parabola, x[None]))
density = Density(model)
top = density.log_density()(density.start)[0]
print(top, density._compiled._jitted[1].stats.cache_hits.total())
"""
Pair = namedtuple("Pair", "a b")


def outer_of(source):
    exec(source, names := {"__name__": __name__})
    return names["outer"]


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ('"Words."', '"Other words."', True),
        ('    "Words."\n', "", True),
        ("@inlined", "# A remark.\n\n@inlined", True),
        ("x + 7", "x + 8", True),
        ("SCALE * x", "SCALE / x", False),
        ("= 2.0", "= 2", False),
        ("arange(3.0)", "ones(3)", False),
        ("shift=1.0", "shift=2.0", False),
        ("inner(v)", "-inner(v)", False),
        ("@inlined", "@kernel", False),
    ],
)
def test_what_changes_a_digest(old, new, same):
    before, after = (code_cache.digest(outer_of(s)) for s in (MODULE, MODULE.replace(old, new)))
    assert old in MODULE and (before == after) == same


@pytest.mark.parametrize(
    "other",
    [
        namedtuple("Pair", "b a"),
        namedtuple("Renamed", "a b"),
        namedtuple("Pair", "a b", module="elsewhere"),
    ],
)
def test_an_arguments_class_and_the_order_of_its_fields_are_part_of_the_key(other):
    kinds = [numba.typeof(kind(1, 2.0)) for kind in (Pair, other)]
    assert code_cache.digest(kinds[0]) != code_cache.digest(kinds[1])


def test_an_edit_in_another_file_reaches_kernels_and_graphs(tmp_path):
    package = tmp_path / "bayesspec"
    shutil.copytree(Path(bs.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "caller.py").write_text(CALLER)
    settings = {"NUMBA_CACHE_DIR": "cache", "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}/graphs"}

    def run(callee):
        (package / "callee.py").write_text(callee)
        command, env = [sys.executable, "-B", "-c", SCRIPT], os.environ | settings
        return subprocess.check_output(command, env=env, cwd=tmp_path, text=True).split()

    assert run(CALLEE) == ["1.0", "0"] * 2
    assert run(CALLEE.replace("return", '"Words."\n    return')) == ["1.0", "1"] * 2
    assert run(CALLEE.replace("1.0", "2.0")) == ["2.0", "0"] * 2
    assert not list(package.rglob("*.nb?"))


def twice(x):
    return 2 * x


@pytest.mark.parametrize("state", ["sound", "deleted", "cut short", "unwritable"])
def test_a_kernel_runs_whatever_became_of_its_cache(tmp_path, monkeypatch, state):
    monkeypatch.setattr(code_cache, "folder", lambda: tmp_path / "cache")
    assert kernel(twice)(1) == 2
    (file,) = (tmp_path / "cache").iterdir()
    if state == "cut short":
        file.write_bytes(file.read_bytes()[:100])
    elif state != "sound":
        shutil.rmtree(file.parent)
    if state == "unwritable":
        file.parent.touch()  # which stops even root
    again = kernel(twice)
    assert again(np.int64(2)) == 4 and again.stats.cache_hits.total() == (state == "sound")
    assert file.exists() == (state != "unwritable")


def test_paths_are_short_enough_for_windows():
    bs.load, bs.MaternField, bs.LatticeField  # noqa: B018
    modules = [module for name, module in sys.modules.items() if name.startswith("bayesspec.")]
    caches = [getattr(thing, "_cache", None) for m in modules for thing in vars(m).values()]
    names = [c._file(()).name for c in caches if isinstance(c, code_cache.KernelCache)]
    home = r"C:\Users\a-name-of-thirty-characters-xx\AppData\Local\bayesspec\Cache"
    assert len(names) > 100 and len(home) + max(map(len, names)) + len(".new-12345678") < 200


def test_pytensors_cache_may_be_deleted_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTENSOR_FLAGS", f"base_compiledir={tmp_path}/graphs")
    script = (
        "import shutil, pymc as pm; from bayesspec.inference.density import Density\n"
        f"shutil.rmtree({str(tmp_path / 'graphs')!r})\n"
        "with pm.Model() as model: pm.Potential('top', 3 - pm.Flat('x') ** 2)\n"
        "density = Density(model); print(density.log_density()(density.start)[0])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3.0"
