"""Levels, counts and a laboratory's limits, as people write them, read as the clean table."""

import numpy as np
import pandas as pd
import pytest

import bayesspec as bs
from bayesspec.models.base import source_of
from bayesspec.models.lattice.data import read_grid
from bayesspec.models.matern.model import observations_of
from tests.input.samples import TABLE_MODELS, XY, grid, panel, quiet, sites, station_panel
from tests.one_matern import matern_field, matern_grid

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")


def read(table, **options):
    """All that the model takes from its table."""
    o = observations_of(matern_field(table, "z", XY, **options))
    return o.y, o.x, o.points, o.design.names, o.response and (o.response.size, o.response.side)


def test_a_level_is_the_same_in_any_case_and_spacing():
    clean = sites().assign(soil=["wet sand", "peat"] * 100)
    typed = clean.assign(soil=[*clean.soil[:-4], "wet\xa0sand", "Peat", " Wet  sand", "peat "])
    for table in (typed, typed.astype({"soil": "category"})):
        assert len(read(table, covariates=["soil"])[3]) == 2
    np.testing.assert_equal(read(typed, covariates=["soil"]), read(clean, covariates=["soil"]))
    fit = matern_field(typed, "z", XY, covariates=["soil"]).map()
    assert fit.predict(clean[:2].assign(soil=["WET SAND", "Peat"])).equals(fit.predict(clean[:2]))
    assert any("'Peat', 'peat'" in said for said in fit.warnings)


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_short_codes_that_differ_in_case_are_refused_unless_categorical(kind):
    make, model = TABLE_MODELS[kind]
    table = make().assign(horizon=np.random.default_rng(0).choice(["Bt", "BT", "A"], 200))
    with pytest.raises(ValueError, match="'BT', 'Bt', which differ only in case"):
        model(table, covariates=["horizon"])
    found = model(table.astype({"horizon": "category"}), covariates=["horizon"])
    assert source_of(found).design.levels == (("A", "BT", "Bt"),)


def test_stations_and_series_are_named_as_levels_are():
    table = panel().assign(st=lambda t: "Station " + t.st)
    table.loc[[3, 50], "st"] = ["station a", "Station b "]
    assert "at 5 stations" in repr(station_panel(table))
    assert "5 series of length 40" in repr(bs.SeriesClusters(table[["st", "t", "z"]]))


def counts():
    rng = np.random.default_rng(0)
    return sites().assign(n=(n := rng.integers(1, 9, 200)), z=rng.binomial(n, 0.4))


@pytest.mark.parametrize(
    "options", [{"family": "poisson", "exposure": "n"}, {"family": "binomial", "trials": "n"}]
)
def test_counts_off_by_rounding_and_rows_of_no_size(options):
    clean = counts()
    computed = clean.assign(z=clean.z * 0.1 * 3 / 0.3 - 1e-15)
    if "trials" in options:
        computed["n"] = clean.n * 0.1 * 3 / 0.3
    np.testing.assert_equal(read(computed, **options), read(clean, **options))
    empty = pd.concat([clean, sites(5, seed=1).assign(n=0, z=0)], ignore_index=True)
    np.testing.assert_equal(read(empty, **options), read(clean, **options))
    with pytest.raises(ValueError, match=r"rows 200, .* is 0, but the value is not"):
        read(empty.assign(z=empty.z.mask(empty.n == 0, 1)), **options)


def test_without_exposure_a_count_is_surely_zero():
    fit = matern_field(counts(), "z", XY, family="poisson", exposure="n").map()
    new = sites(2, seed=1).assign(n=[0, 3])
    for noise in (True, False):
        found = fit.predict(new, noise=noise, limit=0.5, draws=3, seed=1)
        assert not found.isel(site=0).to_dataarray().any()
        assert found["mean"].values[1] == pytest.approx(
            fit.predict(new[1:], noise=noise)["mean"].item()
        )


def test_a_grid_of_counts_with_empty_cells():
    size = (grid() * 0 + 4).where(grid().x > 0, 0)
    found = np.random.default_rng(0).poisson(size) * (1 + 1e-15)
    options = {"family": "poisson", "exposure": size}
    assert "12 gaps" in repr(matern_grid(grid().copy(data=found), **options))
    assert read_grid(grid().to_dataset()).count == 168


@pytest.mark.parametrize("words", [("no", "yes"), ("N", "Y"), ("Absent", "present "), ("F", "T")])
def test_presence_in_words(words):
    clean = sites().assign(z=lambda t: (t.z > 10).astype(int))
    worded = clean.assign(z=np.take(words, clean.z))
    np.testing.assert_equal(read(worded, family="bernoulli"), read(clean, family="bernoulli"))


@pytest.fixture
def laboratory():
    table = sites().round(3)
    return table.assign(z=table.z.clip(lower=9), below=table.z < 9)


@pytest.mark.parametrize(
    "remarks",
    [("", "<"), (None, "<"), (np.nan, 1), ("=", "ND"), ("J", "U"), ("no", "yes"), ("", "<LOD")],
)
def test_a_column_of_remarks(laboratory, remarks):
    remarked = laboratory.assign(below=[remarks[own] for own in laboratory.below])
    expected = read(laboratory, censored="below")
    np.testing.assert_equal(read(remarked, censored="below"), expected)
    blank = remarked.assign(z=remarked.z.mask(laboratory.below & (remarked.index % 2 > 0)))
    np.testing.assert_equal(read(blank, censored="below"), expected)
    with pytest.raises(ValueError, match=r"not detected .* no row has one"):
        read(remarked.assign(z=remarked.z.mask(laboratory.below)), censored="below")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("cell", ["ND<9", "ND (<9)", "< 9", "9 U", "ND", "n.d.", "BDL", "<LOD"])
def test_non_detects_in_a_file(laboratory, tmp_path, cell, suffix):
    marks = np.where(laboratory.below.cumsum() == 5, "<9", cell)
    table = laboratory.assign(z=laboratory.z.astype(str).mask(laboratory.below, marks))
    write = getattr(table.drop(columns="below"), "to_" + suffix.replace("xlsx", "excel"))
    write(path := tmp_path / f"lab.{suffix}", index=False)
    found = read(bs.read_table(path, censored="z"), censored="z_censored")
    np.testing.assert_equal(found, read(laboratory, censored="below"))


def test_nd_needs_a_limit_or_to_be_called_missing(tmp_path):
    def table(text, **options):
        (tmp_path / "lab.csv").write_text(text)
        with quiet():
            return bs.read_table(tmp_path / "lab.csv", **options)

    bare = "x,z\n1,ND\n2,3.5\n3,4.5\n"
    assert table(bare).z.tolist() == ["ND", "3.5", "4.5"]
    with pytest.raises(ValueError, match=r'"ND".* no row has one'):
        table(bare, censored="z")
    with pytest.raises(ValueError, match=r"the limits 1\.0, 2\.0"):
        table(bare + "4,<1\n5,<2\n", censored="z")
    found = table(bare + "4,<1\n", censored="z", missing=["ND"])
    assert found.z.isna().tolist()[0] and found.z_censored.tolist() == [False] * 3 + [True]
    stated = table("x,z,LOD\n1,ND,0.5\n2,3.5,1\n3,ND,2\n4,5,2\n", censored="z", columns=["x", "z"])
    assert stated.z.tolist() == [0.5, 3.5, 2, 5]
