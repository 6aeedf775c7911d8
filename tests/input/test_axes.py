"""Names and CF attributes say which axis is which, and a doubtful reading warns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs
from bayesspec.models.lattice.data import read_grid
from tests.input.samples import TABLE_MODELS, XY, assert_same_fit, grid, sites
from tests.one_matern import matern_field, matern_grid

LAT, LON = 70 + 0.01 * np.arange(12), 10 + 0.03 * np.arange(14)
KM = 111.195 * np.array([0.01, 0.03 * np.cos(np.radians(LAT.mean()))])


def raster(first, second, attributes=({}, {})):
    coords = {first: (first, LAT, attributes[0]), second: (second, LON, attributes[1])}
    return xr.DataArray(grid().to_numpy(), coords, (first, second))


@pytest.mark.parametrize(
    ("array", "lonlat"),
    [
        (raster("y", "x"), True),
        (raster("northing", "easting"), True),
        (raster("lat", "b"), True),
        (raster("a", "b", ({"axis": "Y"}, {"axis": "X"})), True),
        (raster("y", "x", ({"units": "degrees_north"}, {"units": "degrees_east"})), None),
        (raster("x", "y", ({"units": "degree_N"}, {"units": "degree_E"})), None),
        (raster("j", "i", ({"standard_name": "latitude"}, {"standard_name": "longitude"})), None),
    ],
)
def test_latitude_is_found_in_either_place(array, lonlat):
    np.testing.assert_allclose(read_grid(array, lonlat=lonlat).axes.spacing, KM, rtol=1e-4)
    np.testing.assert_allclose(read_grid(array.T, lonlat=lonlat).axes.spacing, KM[::-1], rtol=1e-4)
    cube = xr.concat([array, array**2 / 20], pd.Index([0, 5], name="depth"))
    if array.dims != ("lat", "b"):
        np.testing.assert_allclose(read_grid(cube, lonlat=lonlat).axes.spacing, [5, *KM], rtol=1e-4)


def test_metres_are_not_degrees_whatever_their_names():
    assert not read_grid(raster("lat", "lon", ({"units": "m"}, {"units": "m"}))).axes.lonlat


def test_nameless_axes_are_refused_unless_their_values_decide():
    with pytest.raises(ValueError, match="which of 'a', 'b' is the longitude"):
        read_grid(raster("a", "b"), lonlat=True)
    far_east = raster("a", "b").assign_coords(b=LON + 100)
    np.testing.assert_allclose(read_grid(far_east, lonlat=True).axes.spacing, KM, rtol=1e-4)


def test_columns_y_and_x_in_degrees_are_latitude_and_longitude():
    table = sites().assign(x=lambda t: 10 + t.x / 30, y=lambda t: 70 + t.y / 100)
    assert_same_fit(*(matern_field(table, "z", c, lonlat=True) for c in (XY, XY[::-1])))


@pytest.mark.parametrize("widened", [False, True])
def test_fine_single_precision_axes_are_even(widened):
    exact = {"lat": 45 + np.arange(12) / 3600, "lon": 170 + np.arange(14) / 3600}
    rounded = {k: np.float32(v).astype(float if widened else np.float32) for k, v in exact.items()}
    axes, true = (read_grid(xr.DataArray(grid().data, c)).axes for c in (rounded, exact))
    np.testing.assert_allclose(axes.spacing, true.spacing, rtol=0.01)
    for coords in (rounded, exact):
        targets = pd.DataFrame({"lat": coords["lat"], "lon": coords["lon"][:12]})
        np.testing.assert_array_equal(axes.cells(targets).T, [np.arange(12)] * 2)
    skipping = rounded | {"lon": np.float32(170 + np.delete(np.arange(15), 3) / 3600)}
    with pytest.raises(ValueError, match="evenly spaced"):
        read_grid(xr.DataArray(grid().data, skipping))


def wide(index):
    values = np.random.default_rng(0).normal(size=(60, 20))
    return pd.DataFrame(values, index, [f"station{k}" for k in range(20)])


YEARS = pd.Index(range(1960, 2020), name="year")


@pytest.mark.parametrize(
    "table",
    [
        wide(YEARS),
        wide(YEARS).reset_index(),
        wide(YEARS.rename("Water Year")),
        wide(pd.date_range("2020", periods=60).strftime("%Y-%m-%d")),
        wide(pd.date_range("2020", periods=60).date),
        wide(pd.date_range("2020", periods=60, name="when")).reset_index(),
        wide(YEARS).rename_axis(columns="station").stack().to_xarray(),
        wide(YEARS).T,
    ],
)
def test_time_is_found_by_its_name_or_its_type(table):
    assert "20 series of length 60" in repr(bs.SeriesClusters(table))


@pytest.mark.parametrize("index", [YEARS.rename(None), None])
def test_a_table_that_may_be_transposed_is_refused(index):
    with pytest.raises(ValueError, match="60 rows could be a series"):
        bs.SeriesClusters(wide(index))
    assert "60 series" in repr(bs.SeriesClusters(wide(None).set_axis(range(20), axis=1)))


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_targets_in_another_order_or_unit_are_refused(kind):
    make, model = TABLE_MODELS[kind]
    table = make().assign(x=lambda t: t.x + 500)
    fit, new = model(table).map(), table[["x", "y", "t"]][::7]
    with pytest.raises(ValueError, match="seem to be swapped"):
        fit.predict(new.assign(x=new.y, y=new.x))
    with pytest.raises(ValueError, match=r"No target is near.*units"):
        fit.predict(new.assign(x=1000 * new.x, y=1000 * new.y))
    assert fit.predict(new.assign(x=new.x + 60))["mean"].notnull().all()


def test_an_array_is_in_the_order_of_coords_where_either_order_is_plausible():
    table = sites().assign(lat=lambda t: 10 + t.y / 100, lon=lambda t: 10 + t.x / 100)
    fit = matern_field(table, "z", ("lat", "lon")).map()
    found = fit.predict(table[["lat", "lon"]].to_numpy())
    np.testing.assert_allclose(found["mean"], fit.predict(table)["mean"])


def test_targets_far_from_a_grid_are_refused():
    with pytest.raises(ValueError, match="No target is near"):
        matern_grid(grid()).map().predict({"x": [5000.0], "y": [7000.0]})
