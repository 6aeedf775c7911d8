import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bayesspec as bs
from tests.geo.samples import RD, SIDE, SOUTH, WEST, opened, points, raster, ripples, wells
from tests.one_matern import matern_field, matern_grid

TABLE = wells()
XY = ("x", "y")


@pytest.fixture(scope="module")
def fit():
    return matern_field(points(TABLE), "z").map()


def test_a_geodataframe_is_its_table(fit):
    plain = matern_field(TABLE, "z", XY).map()
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    assert "spatial_ref" not in plain.predict(TABLE[:2]).coords


def test_targets_in_another_crs_are_reprojected(fit):
    expected = fit.predict(TABLE[:20])["mean"]
    for crs in (4326, 32631):
        found = fit.predict(points(TABLE[:20]).to_crs(crs))
        np.testing.assert_allclose(found["mean"], expected, atol=1e-4)
        np.testing.assert_allclose(found["x"], TABLE["x"][:20], atol=0.01)
    grid = bs.target_grid(0.01, fit, crs=4326)
    found = fit.predict(grid)
    cell = found.isel(lon=2, lat=1)
    place = gpd.GeoSeries([shapely.Point(cell["lon"], cell["lat"])], crs=4326)
    assert found.rio.crs.to_epsg() == 4326 and found["mean"].dims == ("lat", "lon")
    assert cell["mean"] == pytest.approx(fit.predict(place)["mean"].item())


def test_a_geographic_crs_means_degrees_whatever_the_names():
    degrees = points(TABLE).to_crs(4326)
    table = TABLE.assign(x=degrees.geometry.x, y=degrees.geometry.y)
    models = matern_field(table, "z", ("y", "x"), crs=4326), matern_field(degrees, "z")
    metres = matern_field(TABLE, "z", XY).map().summary()["estimate"]["range"]
    for model in models:
        assert model.map().summary()["estimate"]["range"] == pytest.approx(metres / 1000, rel=0.02)


def test_columns_that_are_not_the_geometry_do_not_get_its_crs():
    frame = points(TABLE).assign(x=TABLE["x"] / 1000, y=TABLE["y"] / 1000)
    found = matern_field(frame, "z", XY).map().predict(frame[:3])
    assert "spatial_ref" not in found.coords and (found["x"] < 1000).all()


def test_a_value_named_like_a_coordinate_is_kept():
    model = matern_field(points(TABLE).rename(columns={"z": "y"}), "y")
    assert {"easting", "northing"} <= set(model.map().predict(points(TABLE[:2])).coords)


@pytest.mark.parametrize("descending", [True, False])
def test_gdal_places_a_result(fit, tmp_path, descending):
    grid = bs.target_grid(250, fit).sortby("y", ascending=not descending)
    found, (x, y) = fit.predict(grid), (WEST + 875, SOUTH + 3125)
    found.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
    found["mean"].rio.to_raster(tmp_path / "map.tif")
    expected = fit.predict([[x, y]])["mean"].item()
    for path in (f"netcdf:{tmp_path / 'map.nc'}:mean", tmp_path / "map.tif"):
        assert opened(path, x + 50, y - 50) == (28992, pytest.approx(expected))


def test_units_names_and_the_crs_are_saved(tmp_path):
    table = TABLE.copy()
    table.attrs = {"units": {"z": "mg/kg"}, "long_name": {"z": "zinc"}}
    matern_field(table, "z", XY, crs=RD).map().save(tmp_path / "fit.nc")
    grid = xr.Dataset(coords={"y": SOUTH + np.arange(3), "x": WEST + np.arange(2)})
    found = bs.load(tmp_path / "fit.nc").predict(grid, limit=3)
    assert found.rio.crs.to_epsg() == 28992 and not grid["x"].attrs
    assert found["x"].attrs == {
        "axis": "X",
        "standard_name": "projection_x_coordinate",
        "units": "m",
    }
    assert [found[name].attrs["units"] for name in ("sd", "exceedance")] == ["mg/kg", "1"]
    assert found["median"].attrs["long_name"] == "zinc: median"


def test_a_fit_without_a_crs_keeps_that_of_its_targets():
    found = matern_field(TABLE, "z", XY).map().predict(raster(ripples, 500).expand_dims("band"))
    assert found.rio.crs.to_epsg() == 28992 and found["mean"].dims == ("y", "x")


def test_covariates_are_sampled_from_rasters(tmp_path):
    height = raster(ripples)
    height[0, 0] = np.nan
    sampled = height.sel(x=xr.DataArray(TABLE["x"]), y=xr.DataArray(TABLE["y"]), method="nearest")
    table = TABLE.assign(z=TABLE["z"] + 2 * sampled.to_numpy())
    by_hand = matern_field(table.assign(height=sampled), "z", XY, covariates=["height"]).map()
    height.rio.to_raster(tmp_path / "height.tif")
    for given in ({"height": height.T}, [height], {"height": str(tmp_path / "height.tif")}):
        fit = matern_field(points(table), "z", covariates=given).map()
        pd.testing.assert_frame_equal(fit.summary(), by_hand.summary())
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bs.BayesspecWarning, match="1 targets have missing"):
        found = bs.load(tmp_path / "fit.nc").predict(height.coords.to_dataset())
        expected = by_hand.predict(height)
    np.testing.assert_allclose(found["mean"], expected["mean"])
    lifted = fit.predict(table[:1].assign(height=sampled[0].item() + 1))["mean"]
    assert lifted - fit.predict(table[:1])["mean"] == pytest.approx(2, abs=0.1)
    in_degrees = matern_field(points(table).to_crs(4326), "z", covariates=[height]).map()
    assert in_degrees.summary()["estimate"]["beta[height]"] == pytest.approx(2, abs=0.1)


def gappy_raster():
    rng = np.random.default_rng(0)
    found = np.exp(
        raster(lambda x, y: np.sin(5 * x) * np.cos(4 * y), 200) + rng.normal(0, 0.1, (20, 20))
    )
    return found.where(rng.random(found.shape) > 0.2).rio.write_crs(RD).assign_attrs(units="m")


def test_a_lattice_keeps_its_crs_and_takes_a_transform():
    grid = gappy_raster()
    fit = matern_grid(grid.expand_dims("band"), transform="log").map()
    found, logs = fit.predict(limit=1.0), matern_grid(np.log(grid)).map().predict(limit=0.0)
    assert found.rio.crs.to_epsg() == 28992 and found.rio.transform() == grid.rio.transform()
    assert found["mean"].attrs["units"] == "m" and "log(height)" in repr(fit)
    np.testing.assert_allclose(found["median"], np.exp(logs["median"]), rtol=1e-6)
    np.testing.assert_allclose(found["mean"], np.exp(logs["mean"] + logs["sd"] ** 2 / 2), rtol=1e-6)
    np.testing.assert_allclose(found["exceedance"], logs["exceedance"], atol=1e-6)
    scores = bs.cross_validate(matern_grid(grid, transform="log"), folds=2, method="map")
    assert scores.scores["rmse"].mean() < 0.4 * grid.std()
    with pytest.raises(ValueError, match="needs positive values"):
        matern_grid(grid - 1, transform="log")


def test_a_lattice_samples_a_covariate_with_other_cells():
    grid = gappy_raster() + 3 * raster(ripples, 200)
    finer = raster(ripples, 200 / 3)
    fit = matern_grid(grid.rio.write_crs(RD), covariates={"ripples": finer}).map()
    assert fit.summary()["estimate"]["beta[ripples]"] == pytest.approx(3, abs=0.05)


def test_every_model_of_places_takes_gis_data():
    grid, rng = gappy_raster(), np.random.default_rng(0)
    years = [TABLE[:30].assign(year=t, name=range(30)) for t in range(12)]
    panel = points(pd.concat(years, ignore_index=True))
    panel["z"] += rng.normal(0, 0.2, (12, 30)).cumsum(axis=0).ravel() + rng.normal(0, 0.2, 360)
    models = [
        matern_field(grid, "height"),
        bs.WaveletField(grid.to_dataset(), "height", local_scale=False, shifts=4),
        bs.WaveletSpaceTime(
            panel,
            "z",
            time="year",
            dynamics="random_walk",
            lasting=False,
            local_scale=False,
            shifts=2,
        ),
        bs.StationPanel(panel, "z", time="year", station="name", regions=1),
    ]
    area = gpd.GeoSeries([shapely.box(WEST, SOUTH, WEST + 1500, SOUTH + SIDE)], crs=RD)
    cells = bs.target_grid(60, mask=area, crs=32631).assign_coords(year=3)
    for model, at in zip(models, [{}, {}, {"year": 3}, {"year": 3}], strict=True):
        fit = model.map()
        found, average = fit.predict(cells), fit.average(area.to_crs(4326), at=at)
        assert found.rio.crs.to_epsg() == 32631 and fit.plot_map(found).collections
        assert abs(average["mean"] - found["mean"].mean()) < 0.02
        assert 0 < average["sd"] < found["sd"].mean() / 2
        assert average["lower"] < average["mean"] < average["upper"]


def test_a_grid_with_a_mask(fit):
    ring = shapely.Point(WEST + 2000, SOUTH + 2000).buffer(1500)
    ring = ring.difference(ring.centroid.buffer(500))
    grid = bs.target_grid(50, fit, mask=ring)
    found = fit.predict(grid)["mean"]
    assert found.shape == (60, 60) and (grid["x"] % 50 == 25).all() and grid["y"][0] > grid["y"][1]
    assert found.count() * 50**2 == pytest.approx(ring.area, rel=0.02)
    assert found[30, 30].isnull() and found[30, 5].notnull()
    across = shapely.union(shapely.box(178, 0, 180, 1), shapely.box(-180, 0, -179, 1))
    grid = bs.target_grid(0.5, mask=gpd.GeoSeries([across], crs=4326))
    assert grid["inside"].shape == (2, 6) and grid["inside"].all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: matern_field(TABLE, "z"), "Give coords"),
        (lambda: matern_field(points(TABLE, None), "z"), "no CRS"),
        (lambda: matern_field(TABLE, "z", XY, crs="EPSG:99999999"), "not known"),
        (lambda: matern_field(TABLE, "z", XY, crs=4978), "neither places on a map"),
        (lambda: matern_field(TABLE, "z", XY, crs=4326), "is in degrees, but"),
        (lambda: matern_field(TABLE, "z", XY, crs=RD, lonlat=True), "not in degrees"),
        (lambda: matern_field(points(TABLE), "z", crs=32631), "changes none"),
        (
            lambda: matern_field(TABLE.assign(lon=5, lat=52), "z", ("lon", "lat"), crs=RD),
            "look like",
        ),
        (
            lambda: matern_field(points(TABLE).assign(geometry=shapely.box(0, 0, 1, 1)), "z"),
            "single points",
        ),
        (lambda: matern_field(TABLE / 9, "z", XY, covariates=[raster(ripples)]), "any site"),
        (lambda: matern_grid(np.eye(9), crs=RD), "named like x and y"),
        (lambda: bs.target_grid(0.01, points(TABLE)), "limit of 50,000,000"),
        (lambda: bs.target_grid(40, points(TABLE), crs=4326), "degrees is wider"),
        (lambda: bs.target_grid(1, (0, 0, 0, 1)), "west, south"),
        (lambda: bs.target_grid(1, (5, 5, 9, 9), mask=shapely.box(0, 0, 1, 1)), "no cell"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_doubtful_crss_are_refused(fit):
    with pytest.raises(ValueError, match="far from where it is meant"):
        matern_field(TABLE.assign(x=TABLE["x"] * 30), "z", XY, crs=RD)
    no_datum = "+proj=sterea +lat_0=52.15616 +lon_0=5.38764 +k=0.9999079 +x_0=155000 +y_0=463000"
    with pytest.raises(ValueError, match="another datum"):
        fit.predict(points(TABLE[:2], f"{no_datum} +datum=WGS84"))


def test_a_released_fit_keeps_its_crs_its_unit_and_its_raster():
    saved = bs.load(Path(__file__).parents[1] / "fixtures" / "matern-gis-v2.nc")
    found = saved.predict(bs.target_grid(1000, saved))
    assert found.rio.crs.to_epsg() == 28992
    assert found["mean"].attrs["units"] == "mg/l"
    assert "beta[height]" in saved.summary().index
    assert found["mean"].notnull().all()


def test_without_the_extra_cf_attributes_work_and_the_rest_says_what_to_install(tmp_path):
    matern_grid(gappy_raster()).map().save(tmp_path / "fit.nc")
    script = """
import sys
sys.modules |= dict.fromkeys(["geopandas", "pyproj", "rasterio", "rioxarray", "shapely"])
import bayesspec as bs
fit = bs.load("fit.nc")
found = fit.predict()
print(found[found["mean"].grid_mapping].crs_wkt, fit.predict(found[["x", "y"]])["x"].axis)
fit.average([])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "Amersfoort" in done.stdout and done.stdout.endswith("X\n")
    assert "pip install rioxarray geopandas pyproj" in done.stderr.splitlines()[-1]
