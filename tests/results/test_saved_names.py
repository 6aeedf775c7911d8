"""Whatever a fit's axes, columns and levels are called, and whatever attributes they have."""

import datetime
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import bayesspec as bs
from bayesspec.results import description, storage
from tests.one_matern import matern_field

FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = ["x/m", "", ".", "..", " ", "a b", "深さ", "a\0b", "\0", "\ud800", "x" * 300, "x", "X"]
AWKWARD += ["arrays", "description", "fit.0", "_nc4_non_coord_x", "string1", "phony_dim_0"]
INTERPRETED = ["units", "calendar", "scale_factor", "add_offset", "_FillValue", "missing_value"]
INTERPRETED += ["coordinates", "dtype", "bounds", "_Unsigned", "_Encoding", "NAME", "CLASS"]
MEANINGS = ["hours since 1900-01-01", "days", "seconds", "360_day", "bool", "true", "x", "2"]

texts = st.sampled_from(AWKWARD) | st.text(max_size=5)
names = texts | st.integers() | st.tuples(texts, st.integers())
labels = st.one_of(
    names,
    st.floats(allow_nan=False),
    st.binary(max_size=3),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(),
)
attributes = st.dictionaries(
    st.sampled_from(INTERPRETED) | texts,
    st.sampled_from(MEANINGS) | texts | st.floats() | st.integers() | st.lists(st.integers()),
    max_size=3,
) | st.just({})
TYPES = ["f8", "f4", "f2", "i8", "u1", "?", "c16", "U3", "S2", "M8[ns]", "M8[s]", "m8[ms]"]


def values_of(shape):
    size = int(np.prod(shape))
    objects = st.lists(labels, min_size=size, max_size=size).map(
        lambda items: np.fromiter(items, object).reshape(shape)
    )
    return arrays.arrays(st.sampled_from(TYPES), shape) | objects


@st.composite
def datasets(draw):
    plain = draw(st.booleans())
    simple = st.sampled_from(["a", "b", "c", "string1", "string2", "NAME"])
    first, second = draw(st.lists(simple if plain else texts, min_size=2, max_size=2, unique=True))
    others = draw(st.lists(simple if plain else names, max_size=3, unique=True))
    others = [name for name in others if name not in (first, second)]
    sizes = {first: draw(st.integers(0, 3)), second: 2}

    def variable(dims):
        values = draw(values_of(tuple(sizes[dim] for dim in dims)))
        return xr.Variable(dims, values, {} if plain else draw(attributes))

    coords = {first: variable((first,))}
    if coords[first].dtype == "f2":  # pandas has no such index
        coords[first] = coords[first].astype("f4")
    variables = {}
    for name in others:
        dims = draw(st.sampled_from([(), (first,), (second, first)]))
        (coords if draw(st.booleans()) else variables)[name] = variable(dims)
    return xr.Dataset(variables, coords, {} if plain else draw(attributes))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("names") / "fit.nc"


def saved_and_read(value, path):
    storage.write(value, path)
    return storage.read(path)


@settings(max_examples=3 * settings().max_examples)
@given(datasets(), st.tuples(labels, labels), values_of((2,)))
def test_any_names_attributes_and_labels(path, dataset, columns, array):
    found = saved_and_read((dataset, columns, array), path)
    xr.testing.assert_identical(found[0], dataset)
    assert list(found[0].data_vars) == list(dataset.data_vars)
    assert found[1] == columns
    np.testing.assert_array_equal(found[2], array)


@pytest.mark.parametrize(
    "label",
    [
        pd.Timestamp("2024-03-31 03:00", tz="Europe/Berlin"),
        pd.Timedelta(1, "ns"),
        pd.Period("2024Q1"),
        pd.Interval(0, 1.5),
        np.datetime64("2024-01-01T00:00:00.000000001"),
        datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC),
        Decimal("1.10"),
    ],
    ids=repr,
)
def test_other_labels(path, label):
    assert repr(saved_and_read(label, path)) == repr(label)


@pytest.mark.parametrize("axis", ["t", "x/m", "", ".", "a\0b", "arrays"], ids=repr)
def test_a_lattice_with_time_units(path, axis):
    attrs = {"units": "hours since 1900-01-01", "calendar": "noleap", "bounds": "edges"}
    values = np.random.default_rng(0).normal(size=80)
    series = xr.DataArray(values, {axis: ((axis,), np.arange(80.0), attrs)}, [axis])
    fit = bs.LatticeField(series, covariance=bs.ARMA(1, 0)).classical()
    fit.save(path)
    found = bs.load(path).predict()
    xr.testing.assert_identical(found, fit.predict())
    assert found[axis].attrs == attrs


def test_columns_and_levels(path, table):
    soil = np.resize(np.array(["", "a/b", "c\0d", "深"], dtype=object), len(table))
    data = table.rename(columns={"x": "x/m", "y": 0, "z": "", "c": "."}).assign(draw=soil)
    fit = matern_field(data, "", ("x/m", 0), covariates=[".", "draw"]).map()
    fit.save(path)
    found = bs.load(path)
    pd.testing.assert_frame_equal(found.summary(), fit.summary())
    xr.testing.assert_identical(found.predict(data[:4]), fit.predict(data[:4]))


def test_a_released_file_with_time_units():
    fit = bs.load(FIXTURES / "lattice-time-units-v2.nc")
    grid = fit.predict()
    np.testing.assert_array_equal(grid["t"], 1_000_000 + np.arange(80))
    assert grid["t"].attrs["units"] == "hours since 1900-01-01"
    np.testing.assert_array_equal(grid.coords["lead time"], np.arange(80) / 2)
    assert grid["lead time"].attrs == {"units": "days", "scale_factor": "2", "missing_value": "1.5"}
    assert fit.summary()["estimate"]["ar[1]"] == pytest.approx(0.11490089)


@pytest.mark.parametrize("year", ["1500", "2020", "2300"])
def test_a_group_with_dates_of_any_century(path, year, monkeypatch):
    """Released files hold every dataset as a group."""
    monkeypatch.setattr(description, "is_storable", lambda value: True)
    dataset = xr.Dataset(coords={"t": np.array([f"{year}-01-01", f"{year}-01-02T06"], "M8[s]")})
    xr.testing.assert_identical(saved_and_read(dataset, path), dataset)


def test_the_draws_stay_where_other_programs_find_them(path, sampled_fit):
    sampled_fit.save(path)
    with h5py.File(path) as file:
        assert {"posterior", "sample_stats", "summary"} <= set(file)
