"""Names are imported when they are first used, so these run in new processes."""

import ast
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest

import bayesspec as bs
from bayesspec import cli
from bayesspec.commands.krige import COVARIANCES
from bayesspec.families.choice import FAMILIES

HEAVY = {"numpy", "pandas", "numba", "pymc", "arviz", "matplotlib"}


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1].split()


def test_help_imports_no_library():
    loaded = run(
        "import contextlib, sys; from bayesspec.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['krige', '--help'])\n"
        "print(*sys.modules)"
    )
    assert "bayesspec.cli" in loaded and not HEAVY & set(loaded)


def test_the_commands_choices_are_the_packages():
    assert (tuple(FAMILIES), tuple(COVARIANCES)) == (cli.FAMILIES, cli.COVARIANCES)


def test_a_type_checker_sees_the_names_that_a_program_gets():
    nodes = ast.parse(Path(bs.__file__).with_suffix(".pyi").read_text()).body
    homes = {a.asname: f"bayesspec.{node.module}" for node in nodes for a in node.names}
    assert set(homes) == set(bs.__all__)
    for name, home in homes.items():
        assert getattr(bs, name) is getattr(sys.modules[home], name)


def test_the_process_is_left_alone():
    """Beside what PyMC and the other libraries do when they are imported."""
    unchanged = run(
        "import os, sys, warnings, joblib, nutpie, pymc, pytensor\n"
        "hooks = []; os.register_at_fork = lambda **_: hooks.append(sys._getframe(1))\n"
        "blocks = warnings.catch_warnings, type(pytensor.config.change_flags())\n"
        "state = lambda: [dict(os.environ), *((b.__enter__, b.__exit__) for b in blocks)]\n"
        "before = state(); from bayesspec import *\n"
        "MaternField(example_data('soil'), 'zinc', ('x', 'y')).map()\n"
        "print(state() == before, all('bayesspec' not in f.f_globals['__name__'] for f in hooks))"
    )
    assert unchanged == ["True", "True"]


def test_a_users_single_precision_changes_no_fit_and_stays(monkeypatch):
    monkeypatch.setenv("PYTENSOR_FLAGS", "floatX=float32", prepend=",")
    build = "bs.MaternField(bs.example_data('soil'), 'zinc', ('x', 'y'), priors={'range': prior})"
    *found, precision = run(
        "import bayesspec as bs, pymc as pm, pytensor; prior = pm.Gamma.dist(4.0, 2.0)\n"
        f"print(*{build}.map().summary()['estimate'], pytensor.config.floatX)"
    )
    expected = eval(build, {"bs": bs, "prior": pm.Gamma.dist(4.0, 2.0)}).map().summary()["estimate"]
    assert precision == "float32" and list(map(float, found)) == pytest.approx(list(expected), 1e-4)


def test_names_are_listed_and_others_refused():
    assert set(bs.__all__) <= set(dir(bs))
    with pytest.raises(AttributeError, match=r"attribute .?MaternFeld"):
        _ = bs.MaternFeld


def test_load_alone_knows_every_record():
    missing = run(
        "import importlib, pkgutil, bayesspec as bs; bs.load\n"
        "from bayesspec.runtime.records import RECORDS; known = set(RECORDS)\n"
        "for module in pkgutil.walk_packages(bs.__path__, 'bayesspec.'):\n"
        "    if not module.name.endswith('__main__'): importlib.import_module(module.name)\n"
        "print(len(known) > 20, *set(RECORDS) - known)"
    )
    assert missing == ["True"]


def test_the_first_use_neither_warns_nor_silences(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))  # where ArviZ notes that it has warned
    raised = run(
        "import warnings, bayesspec as bs; warnings.simplefilter('error'); bs.MaternField\n"
        "try: warnings.warn('later', FutureWarning)\n"
        "except FutureWarning as error: print(error)"
    )
    assert raised == ["later"]


def test_threads_may_all_be_the_first_to_ask():
    count = run(
        "import bayesspec as bs; from concurrent.futures import ThreadPoolExecutor\n"
        "print(len(list(ThreadPoolExecutor(8).map(lambda name: getattr(bs, name), bs.__all__))))"
    )
    assert count == [str(len(bs.__all__))]


def test_a_mode_and_its_map_import_no_sampler_and_no_graphics():
    added = run(
        "import sys, pymc, bayesspec as bs; before = set(sys.modules)\n"
        "soil = bs.example_data('soil')\n"
        "bs.MaternField(soil, 'zinc', ('x', 'y')).map().predict(soil)\n"
        "print(*set(sys.modules) - before)"
    )
    assert not {"arviz", "nutpie", "matplotlib", "rasterio", "pyproj", "sklearn"} & set(added)
