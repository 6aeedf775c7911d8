"""Cached code follows the package's whole source, and finds a folder wherever the package is."""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from bayesspec.runtime.source import PACKAGE

from bayesspec.runtime import folders

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs HOME and POSIX permissions")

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
# Prints the parabola's top, and how many times it was found in the cache.
KERNEL = """
import numpy as np
from bayesspec.caller import parabola
print(parabola(np.zeros(1))[0], parabola.stats.cache_hits.total())
"""
GRAPH = """
from bayesspec.caller import parabola
import pymc as pm
from bayesspec.inference.density import Density
from bayesspec.inference.op import log_likelihood
with pm.Model() as model:
    pm.Potential("top", log_likelihood(parabola, pm.Flat("x")[None]))
density = Density(model)
print(density.log_density()(density.start)[0], density._compiled.function.stats.cache_hits.total())
"""


class Install:
    """A copy of the package with two small kernels of its own, and a home and a temp folder."""

    def __init__(self, root):
        self.package, self.home, self.temp = root / "bayesspec", root / "home", root / "temp"
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        self.temp.mkdir()
        (self.package / "callee.py").write_text(CALLEE)
        (self.package / "caller.py").write_text(CALLER)

    def set_height(self, height):
        """The file keeps its size and its time."""
        path = self.package / "callee.py"
        before = path.stat()
        path.write_text(CALLEE.replace("1.0", f"{height:.1f}"))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def make_unwritable(self):
        """Files stand where the folders would be, which stops even root."""
        self.home.touch()
        for module in list(self.package.rglob("__init__.py")):
            module.with_name("__pycache__").touch()

    def run(self, script, **settings):
        own = ("XDG_", "NUMBA_", "PYTENSOR", "MPL", "PYTHONDONT", "PYTHONPYCACHE")
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(own)}
        settings |= {"HOME": self.home, "TMPDIR": self.temp, "PYTHONPATH": self.package.parent}
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=inherited | {key: str(value) for key, value in settings.items()},
            cwd=self.package.parent,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_a_changed_callee_voids_the_cache_and_old_versions_go(install, tmp_path):
    cache = tmp_path / "cache"
    assert install.run(KERNEL, NUMBA_CACHE_DIR=cache) == "1.0 0"
    assert install.run(KERNEL, NUMBA_CACHE_DIR=cache) == "1.0 1"
    (first,) = (cache / "bayesspec").iterdir()
    for number in range(3):
        first.with_name(f"source-{number}").mkdir()
    install.set_height(2)
    assert install.run(KERNEL, NUMBA_CACHE_DIR=cache) == "2.0 0"
    assert len(list(first.parent.iterdir())) == 4 and not first.exists()
    assert not list(install.package.rglob("*.nbi"))


def test_other_packages_cache_as_usual(install):
    other = install.package.with_name("other.py")
    other.write_text("import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n")
    found = install.run("import bayesspec.caller, other; print(other.one.stats.cache_path)")
    assert Path(found) == other.with_name("__pycache__")


def test_nothing_is_cached_if_numba_would_choose_the_folder(install):
    setting = {"NUMBA_CACHE_LOCATOR_CLASSES": "InTreeCacheLocator"}
    assert install.run(KERNEL, **setting) == "1.0 0"
    install.set_height(2)
    assert install.run(KERNEL, **setting) == "2.0 0"


@posix_only
def test_graphs_follow_the_source_where_only_the_temp_folder_can_be_written(install):
    install.make_unwritable()
    assert install.run(GRAPH) == "1.0 0"
    assert install.run(GRAPH) == "1.0 1"
    private = install.temp / f"bayesspec-{os.getuid()}"
    assert stat.S_IMODE(private.stat().st_mode) == 0o700
    old_graphs = list((private / "pytensor").rglob("*fgraph*.nbc"))
    for number in range(3):
        (private / "cache" / "bayesspec" / f"source-{number}").mkdir()
    install.set_height(2)
    assert install.run(GRAPH) == "2.0 0"
    assert old_graphs and not any(path.exists() for path in old_graphs)


@posix_only
def test_the_users_pytensor_settings_stay(install, tmp_path):
    install.make_unwritable()
    script = "import bayesspec, os; print(os.environ.get('PYTENSOR_FLAGS'))"
    chosen = f"base_compiledir={tmp_path}"
    assert install.run(script, PYTENSOR_FLAGS=chosen) == chosen
    assert install.run(script, PYTENSOR_FLAGS="cxx=").endswith('pytensor",cxx=')
    (tmp_path / "settings").write_text(f"[global]\n{chosen}\n")
    assert install.run(script, PYTENSORRC=tmp_path / "settings") == "None"


@posix_only
@pytest.mark.parametrize("flaw", ["open to all", "a link", "another user's"])
def test_a_temp_folder_that_others_could_write_is_not_used(tmp_path, monkeypatch, flaw):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if flaw == "another user's":
        someone_else = os.getuid() + 1
        monkeypatch.setattr(os, "getuid", lambda: someone_else)
    usual = tmp_path / f"bayesspec-{os.getuid()}"
    if flaw == "a link":
        usual.symlink_to(tempfile.mkdtemp())
    else:
        usual.mkdir()
        usual.chmod(0o777 if flaw == "open to all" else 0o700)
    found = folders.private_folder.__wrapped__()
    assert found != usual and found.parent == tmp_path
    assert stat.S_IMODE(found.lstat().st_mode) == 0o700
