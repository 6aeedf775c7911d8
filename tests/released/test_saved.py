"""A fit that a release saved opens whole, and reports what it did then."""

import json
import lzma

import pytest

import bayesspec as bs
from bayesspec.runtime.records import KEYS
from tests.released.results import difference
from tests.released.saved import FIXTURES, KINDS, report

SAVED = {f"{path.parent.name} {path.stem}": path for path in sorted(FIXTURES.glob("v*/*.json"))}


def test_no_record_or_key_of_the_format_has_been_renamed():
    assert bs.load  # which registers the records of every model
    for name, keys in json.loads((FIXTURES / "format.json").read_text()).items():
        assert set(keys) <= set(KEYS[name]), name


def test_every_kind_has_one():
    assert {json.loads(path.read_text())["case"] for path in SAVED.values()} == set(KINDS)


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit(name, tmp_path):
    path, expected = tmp_path / "fit.nc", json.loads(SAVED[name].read_text())
    path.write_bytes(lzma.decompress(SAVED[name].with_suffix(".nc.xz").read_bytes()))
    fit = bs.load(path)
    found = report(fit, expected["case"])
    errors = {key: difference(found[key], values) for key, values in expected["report"].items()}
    assert {key: error for key, error in errors.items() if error > 1e-6} == {}
    assert name.endswith(fit.method) and len(fit.check().table)
    if expected["case"] == "matern extras":
        assert "log_likelihood" in fit.idata and "posterior_predictive" in fit.idata
