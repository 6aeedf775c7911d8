import errno
import os
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(mode_fit, tmp_path):
    mode_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.one_stream
def test_a_fit_predicts_identically_in_a_new_process(table, sampled_fit, tmp_path):
    sampled_fit.save(tmp_path / "fit.nc")
    table[:20].to_pickle(tmp_path / "new.pkl")
    script = (
        "import bayesspec as bs, pandas as pd\n"
        "bs.load('fit.nc').predict(pd.read_pickle('new.pkl'), draws=3, seed=1).to_netcdf('out.nc')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = sampled_fit.predict(table[:20], draws=3, seed=1)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), expected)


def test_a_fit_opens_whole_and_saves_again(sampled_fit, tmp_path):
    sampled_fit.save(tmp_path / "fit.nc")
    bs.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    fit = bs.load(tmp_path / "fit.nc")
    assert repr(fit) == repr(sampled_fit)
    assert repr(fit.check()) == repr(sampled_fit.check())
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_equal(getattr(fit.idata, group), getattr(sampled_fit.idata, group))


@pytest.mark.parametrize(
    "path",
    sorted(path.with_suffix(".nc") for path in FIXTURES.glob("*.csv")),
    ids=lambda path: path.stem,
)
def test_released_files_still_open(path):
    """Each fixture has a table of targets with what its fit predicted there."""
    fit, expected = bs.load(path), pd.read_csv(path.with_suffix(".csv"))
    found = fit.predict(expected).isel(variable=0, missing_dims="ignore")
    for name in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(found[name].values.ravel(), expected[name], rtol=1e-6)
    assert np.isfinite(fit.summary()["estimate"]).all()
    assert len(fit.check().table)


@pytest.mark.parametrize("damage", ["truncated", "text", "empty", "other", "value"])
def test_a_damaged_file(saved, damage):
    if damage == "other":
        xr.Dataset({"a": 1}).to_netcdf(saved, engine="h5netcdf")
    elif damage == "value":
        with h5netcdf.File(saved, "r+") as file:
            file["arrays"]["y"][3] = 0.0
    else:
        saved.write_bytes(
            {"truncated": saved.read_bytes()[:5000], "text": b"x,y", "empty": b""}[damage]
        )
    with pytest.raises(ValueError, match="damaged, or is not a bayesspec fit"):
        bs.load(saved)


def test_a_newer_format(saved):
    with h5netcdf.File(saved, "r+") as file:
        file.attrs["bayesspec_format_version"] = 99
    with pytest.raises(ValueError, match=r"newer bayesspec.*Upgrade"):
        bs.load(saved)


def test_an_interrupted_save_leaves_the_old_file_whole(saved, sampled_fit, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sampled_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_missing_paths(mode_fit, tmp_path):
    with pytest.raises(FileNotFoundError):
        bs.load(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        mode_fit.save(tmp_path / "absent" / "fit.nc")


def test_a_full_disk_is_an_error_that_leaves_the_old_file_whole(saved, sampled_fit):
    resource, before = pytest.importorskip("resource"), saved.read_bytes()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        with pytest.raises(OSError, match=r"File too large.*fit\.nc"):
            sampled_fit.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_the_new_file_is_kept_if_the_old_cannot_be_replaced(saved, sampled_fit, monkeypatch):
    def in_use(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "replace", in_use)
    with pytest.raises(PermissionError, match="The new file is kept as") as raised:
        sampled_fit.save(saved)
    (new,) = set(saved.parent.iterdir()) - {saved}
    assert new.name in str(raised.value)
    assert (bs.load(saved).method, bs.load(new).method) == ("map", "sample")


@pytest.mark.parametrize("name", ["wells.csv", "rain.nc"])
def test_only_a_saved_fit_or_an_empty_file_is_replaced(mode_fit, tmp_path, name):
    rain = bytes(xr.Dataset({"rain": 1}).to_netcdf(engine="h5netcdf"))
    (path := tmp_path / name).write_bytes(data := rain if name == "rain.nc" else b"x,z\n1,2\n")
    with pytest.raises(FileExistsError, match="not a saved fit"):
        mode_fit.save(path)
    assert path.read_bytes() == data
    path.write_bytes(b"")
    mode_fit.save(path)
    assert bs.load(path).method == "map"
