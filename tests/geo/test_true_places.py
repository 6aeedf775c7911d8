"""Places, lengths and areas are true in any CRS, unit and axis order, or else refused."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from scipy.spatial.distance import pdist

import bayesspec as bs
from bayesspec.cli import main
from bayesspec.data.geo.layers import Layer
from bayesspec.models.base import source_of
from bayesspec.models.lattice.data import read_grid
from bayesspec.models.matern.model import observations_of
from tests.geo.samples import RD, SOUTH, WEST, points, raster, ripples, wells
from tests.one_matern import matern_field, matern_grid

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
BOX = gpd.GeoSeries([shapely.box(WEST + 500, SOUTH + 500, WEST + 3500, SOUTH + 2500)], crs=RD)


@pytest.fixture(scope="module")
def fit():
    return matern_field(points(wells()), "z").map()


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:4087", "EPSG:6933"])
def test_lengths_and_totals_in_a_crs_that_stretches_them(fit, crs, tmp_path):
    sites = points(wells()).to_crs(crs)
    model = matern_field(sites, "z")
    o = observations_of(model)
    truth = pdist(wells().iloc[o.rows][["x", "y"]])
    np.testing.assert_allclose(pdist(o.points), truth, rtol=0.005)
    np.testing.assert_allclose(o.frame.coordinates(o.points), sites.get_coordinates().iloc[o.rows])
    model.map().save(tmp_path / "fit.nc")
    found, expected = (own.average(BOX, total=True) for own in (bs.load(tmp_path / "fit.nc"), fit))
    assert found["extent"] == pytest.approx(6e6, rel=0.005)
    assert found["mean"] == pytest.approx(expected["mean"], rel=0.01)


def test_a_lattice_in_web_mercator_has_true_sides():
    grid = raster(ripples).rio.reproject("EPSG:3857", resolution=200, nodata=np.nan)
    np.testing.assert_allclose(read_grid(grid).axes.spacing, 200 * np.cos(np.radians(50.98)), 0.005)


def test_regions_too_wide_for_their_crs_are_refused_and_fill_goes_on_the_globe(tmp_path):
    lon, lat = np.arange(0, 60, 2.0), np.arange(70, 30, -2.0)
    truth = np.sin(lon / 9) + np.cos(lat[:, None] / 7)
    noisy = truth + 0.05 * np.random.default_rng(0).normal(size=truth.shape)
    grid = xr.DataArray(noisy, {"y": lat, "x": lon}, name="z").rio.write_crs(4326)
    for wide in (grid, grid.rio.reproject(3857)):
        with pytest.raises(ValueError, match="a lattice has one width"):
            matern_grid(wide)
    grid.where(np.eye(20, 30) == 0).rio.to_raster(tmp_path / "gaps.tif")
    options = ["--out", str(tmp_path / "out.tif"), *["--method", "map", "--covariance", "matern"]]
    assert main(["fill", str(tmp_path / "gaps.tif"), *options]) == 0
    assert np.abs(rioxarray.open_rasterio(tmp_path / "out.tif")[0] - truth).max() < 0.25
    world = gpd.points_from_xy(np.linspace(-150, 150, 50), 70 * np.sin(np.arange(50)), crs=4326)
    with pytest.raises(ValueError, match="too wide for one plane"):
        matern_field(gpd.GeoDataFrame({"z": np.arange(50.0)}, geometry=world).to_crs(3857), "z")


def in_km(grid):
    return grid.assign_coords({k: (k, grid[k].to_numpy() / 1000, {"units": "km"}) for k in "xy"})


def test_a_grid_in_km_as_targets_and_as_a_covariate(fit):
    grid = raster(ripples)[::4, ::4]
    expected = fit.predict(grid)["mean"].to_numpy()
    on_the_globe = matern_field(in_degrees(), "z", ("lon", "lat")).map()
    np.testing.assert_allclose(on_the_globe.predict(in_km(grid))["mean"], expected, atol=0.05)
    for new in (in_km(grid), in_km(grid).drop_vars("spatial_ref").drop_encoding()):
        np.testing.assert_allclose(fit.predict(new)["mean"], expected, rtol=1e-6)
    models = (matern_field(points(wells()), "z", covariates=own) for own in (grid, in_km(grid)))
    pd.testing.assert_frame_equal(*(source_of(model).table for model in models))


@pytest.mark.parametrize("false_easting", [500.0, 500_000.0])
def test_a_cf_mapping_without_wkt_is_in_the_unit_of_its_axes(false_easting):
    mapping = pyproj.CRS("EPSG:32633").to_cf() | {"false_easting": false_easting}
    del mapping["crs_wkt"]
    x, y = np.arange(400e3, 420e3, 2000), np.arange(5500e3, 5520e3, 2000)
    grid = xr.DataArray(np.random.default_rng(0).normal(size=(10, 10)), {"y": y, "x": x})
    layer = Layer.of("c", in_km(grid).assign_coords(crs=((), 0, mapping)))
    found = layer.at(np.column_stack([x, y]), Layer.of("c", grid.rio.write_crs(32633)).crs)
    np.testing.assert_array_equal(found, np.diag(grid))


def test_a_grid_whose_x_runs_north(fit):
    grid = raster(ripples)[::4, ::5]
    turned = grid.rename(x="y", y="x")
    turned["x"].attrs, turned["y"].attrs = {"long_name": "Northing"}, {"long_name": "Easting"}
    for new in (turned, turned.drop_vars("spatial_ref").drop_encoding()):
        np.testing.assert_array_equal(fit.predict(new)["mean"], fit.predict(grid)["mean"])


@pytest.mark.parametrize(
    ("crs", "x", "y"), [("EPSG:31467", 5400e3, 3500e3), ("EPSG:2180", 600e3, 400e3)]
)
def test_a_national_grid_whose_x_runs_north(crs, x, y):
    table = wells().assign(x=lambda t: t.x - WEST + x, y=lambda t: t.y - SOUTH + y)
    with pytest.raises(ValueError, match="'x' may run north"):
        matern_field(table, "z", ("x", "y"), crs=crs)
    named = table.rename(columns={"x": "northing", "y": "easting"})
    model = matern_field(named, "z", ("northing", "easting"), crs=crs)
    assert observations_of(model).placement.axes == ("easting", "northing")


def test_rasters_whose_places_are_unknown_are_refused(fit, tmp_path):
    grid = raster(ripples)
    lost = grid.drop_vars("spatial_ref").drop_encoding().assign_attrs(grid_mapping="crs")
    rotated = grid.rio.write_transform(rasterio.Affine(100, 9, WEST, 9, -100, SOUTH + 4000))
    grads = grid.assign_coords(x=grid.x / 1e5, y=grid.y / 1e4).rio.write_crs("EPSG:4807")
    for given, words in ((lost, "grid_mapping 'crs'"), (rotated, "rotated"), (grads, "in degrees")):
        with pytest.raises(ValueError, match=words):
            fit.predict(given)
        with pytest.raises(ValueError, match=words):
            matern_field(points(wells()), "z", covariates=given)
    assert read_grid(lost, crs=RD).count == 1600


@pytest.mark.parametrize("kind", ["geographic", "Cartesian"])
def test_an_undefined_crs_is_none(kind):
    wkt = pyproj.CRS(4326).to_wkt("WKT1_GDAL").replace("WGS 84", "Undefined geographic SRS", 1)
    undefined = (
        wkt if kind == "geographic" else 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
    )
    with pytest.raises(ValueError, match="no CRS"):
        matern_field(points(wells(), undefined), "z")
    assert "km" not in repr(matern_field(points(wells(), undefined), "z", crs=RD))


def test_one_crs_written_in_two_ways():
    sites = points(wells()).to_crs("EPSG:32631")
    for crs in ("+proj=utm +zone=31 +ellps=WGS84", pyproj.CRS(32631).to_wkt("WKT1_ESRI"), 25831):
        assert "200 observations" in repr(matern_field(sites, "z", crs=crs))
    with pytest.raises(ValueError, match="was given"):
        matern_field(sites, "z", crs="EPSG:23031")


def in_degrees():
    found = points(wells()).to_crs(4326)
    return pd.DataFrame({"lon": found.geometry.x, "lat": found.geometry.y, "z": found.z})


def test_an_array_is_in_the_order_of_coords():
    table = in_degrees()
    found = matern_field(table, "z", ("lat", "lon")).map()
    expected = found.predict(table[:9])["mean"].to_numpy()
    np.testing.assert_array_equal(
        found.predict(table[["lat", "lon"]][:9].to_numpy())["mean"], expected
    )
    with pytest.raises(ValueError, match="swapped"):
        found.predict(table[["lon", "lat"]][:9].to_numpy())


@pytest.mark.parametrize(
    "names", [("decimalLatitude", "decimalLongitude"), ("SiteLat", "SiteLon"), ("LatDD", "LongDD")]
)
def test_degrees_stay_degrees_when_their_names_lose_their_capitals(tmp_path, names):
    in_degrees()[["lat", "lon", "z"]].set_axis([*names, "z"], axis=1).to_csv(
        tmp_path / "a.csv", index=False
    )
    table = bs.read_table(tmp_path / "a.csv")
    frame = observations_of(matern_field(table, "z", tuple(table)[:2])).frame
    assert frame.lonlat and frame.names == (names[1].lower(), names[0].lower())


def test_a_polygon_across_the_date_line_is_refused_until_it_is_plain():
    table = in_degrees().assign(lon=lambda t: (t.lon - t.lon.mean()) % 360 - 180)
    found, (south, north) = (
        matern_field(table, "z", ("lon", "lat")).map(),
        table.lat.quantile([0.2, 0.8]),
    )
    with pytest.raises(ValueError, match="date line"):
        found.average(shapely.box(179.99, south, -179.99, north))
    assert found.average(shapely.box(179.99, south, 180.01, north))["extent"] < 5


def test_an_invalid_polygon_is_mended(fit):
    corners = np.add([(0, 0), (2000, 2000), (2000, 0), (0, 2000)], (WEST + 500, SOUTH + 500))
    assert fit.average(shapely.Polygon(corners))["extent"] == pytest.approx(2e6)


def test_a_polygons_column_is_not_taken_for_the_exposure():
    table = wells().assign(area=2.0, z=lambda t: np.random.default_rng(0).poisson(np.exp(t.z / 2)))
    found = matern_field(points(table), "z", family="poisson", exposure="area").map()
    districts = gpd.GeoDataFrame({"area": BOX.area}, geometry=BOX)
    assert found.average(districts, total=True).equals(found.average(BOX, total=True))
    people = raster(lambda x, y: 1.0 * (x > 0.5) + 0 * y, cell=20)
    east = BOX.intersection(shapely.box(WEST + 2000, SOUTH, WEST + 4000, SOUTH + 4000))
    total = found.average(BOX, total=True, at={"area": people})["mean"]
    assert total == pytest.approx(found.average(east, total=True)["mean"], rel=0.02)


def boreholes():
    table = wells(30).loc[lambda t: t.index.repeat(8)].reset_index(drop=True)
    table["depth"] = np.tile(np.arange(8.0), 30) * 3
    return table.assign(v=table.pop("z") + np.sin(table.depth / 4) + 0.1 * np.sin(table.index**2))


def test_the_z_of_stacked_points_is_a_coordinate_and_a_grounds_height_is_not():
    table = boreholes()
    solid = gpd.GeoDataFrame(
        table[["v"]], geometry=gpd.points_from_xy(table.x, table.y, table.depth), crs=RD
    )
    found, expected = (
        matern_field(solid, "v").map(),
        matern_field(table, "v", ("x", "y", "depth")).map(),
    )
    np.testing.assert_allclose(
        found.predict(solid[:9])["mean"], expected.predict(table[:9])["mean"]
    )
    collars = solid[::8].set_geometry(solid[::8].force_2d().force_3d(table.v[::8]))
    assert observations_of(matern_field(collars, "v")).frame.names == ("x", "y")


def test_the_commands_grid_has_the_datas_depths(tmp_path):
    boreholes().to_csv(tmp_path / "holes.csv", index=False)
    options = [
        "--value",
        "v",
        "--coords",
        "x",
        "y",
        "depth",
        "--grid",
        "10",
        "--method",
        "map",
        "--covariance",
        "matern",
    ]
    assert (
        main(["krige", str(tmp_path / "holes.csv"), "--out", str(tmp_path / "o.csv"), *options])
        == 0
    )
    assert pd.read_csv(tmp_path / "o.csv").depth.unique().tolist() == list(range(0, 24, 3))


@pytest.mark.parametrize("name", ["a.parquet", "a.fgb", "a.gml", "a.shp.zip", "a.geojsonl"])
def test_any_file_of_points(tmp_path, name):
    sites = points(wells()).to_crs(4326)
    (sites.to_parquet if name == "a.parquet" else sites.to_file)(tmp_path / name)
    found = bs.read_table(tmp_path / name, columns=["z"]).sort_values("z")
    np.testing.assert_allclose(found.get_coordinates(), sites.sort_values("z").get_coordinates())
    assert found.crs.is_geographic


def test_a_shapefiles_encoding(tmp_path):
    points(wells(3)).assign(name="Łódź").to_file(tmp_path / "a.shp", encoding="cp1250")
    (tmp_path / "a.cpg").unlink()
    assert bs.read_table(tmp_path / "a.shp", encoding="cp1250")["name"][0] == "Łódź"
