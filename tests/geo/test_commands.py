from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import bayesspec as bs
from bayesspec.cli import main
from tests.geo.samples import RD, SIDE, SOUTH, WEST, opened, points, raster, ripples, wells

TABLE = wells()
QUICK = "--covariance matern --method map --save-fit fit.nc --force"
CSV = "krige in.csv --value z --coords x y"
OUTLINE = shapely.Point(WEST + 2000, SOUTH + 2000).buffer(1800)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    gpd.GeoSeries([OUTLINE], crs=RD).to_crs(4326).to_file("outline.geojson")
    bands = xr.Dataset({"height": raster(ripples), "slope": raster(lambda x, y: x * y)})
    bands.rio.to_raster("bands.tif")

    def command(line):
        return main(line.split()), capsys.readouterr().err

    return command


def predicted(**place):
    return pytest.approx(bs.load("fit.nc").predict(pd.DataFrame([place]))["mean"].item())


def test_from_a_csv_an_outline_and_a_raster_to_a_geotiff_and_a_picture(run):
    options = f"--crs {RD} --transform log --covariates bands.tif:height --mask outline.geojson"
    assert run(f"{CSV} {options} --limit 3 --out map.tif --png map.png {QUICK}") == (0, "")
    x, y = WEST + 1050, SOUTH + 2950
    assert opened("map.tif", x, y) == (28992, predicted(x=x, y=y))
    assert np.isnan(opened("map.tif", WEST + 50, SOUTH + 50)[1])
    with rasterio.open("map.tif") as found, rasterio.open("bands.tif") as like:
        assert found.descriptions == ("mean", "sd", "lower", "upper", "median", "exceedance")
        assert found.transform == like.transform
    assert (
        list(bs.load("fit.nc").importance().index) == ["height"] and Path("map.png").stat().st_size
    )


@pytest.mark.parametrize("out", ["map.tif", "map.nc"])
@pytest.mark.parametrize("cells", ["--grid 9", "--resolution 0.25"])
@pytest.mark.parametrize("west", [4.0, 179.0])
def test_gdal_places_degrees_even_across_the_date_line(run, out, cells, west):
    lon, lat = west + 2 * (TABLE["x"] - WEST) / SIDE, 2 * (TABLE["y"] - SOUTH) / SIDE
    TABLE.assign(lon=(lon + 180) % 360 - 180, lat=lat).to_csv("in.csv")
    assert run(f"krige in.csv --value z --coords lat lon {cells} --out {out} {QUICK}")[0] == 0
    path = "netcdf:map.nc:mean" if out == "map.nc" else out
    with rasterio.open(path) as file:
        (x, y), width = file.xy(1, 6), file.bounds.right - file.bounds.left
    assert width < 2.5 and 1.5 < y < 2 and 1.3 < (x - west) % 360 < 1.8
    assert opened(path, x, y) == (4326, predicted(lon=x, lat=y))


def test_netcdf_without_a_crs_still_has_its_coordinates(run):
    TABLE.rename(columns={"x": "easting", "y": "northing"}).to_csv("in.csv")
    line = f"krige in.csv --value z --coords northing easting --resolution 500 --out a.nc {QUICK}"
    assert run(line)[0] == 0
    x, y = WEST + 750, SOUTH + 3250
    assert opened("netcdf:a.nc:mean", x, y) == (None, predicted(easting=x, northing=y))


@pytest.mark.parametrize("name", ["in.gpkg", "in.geojson", "in.shp"])
def test_gis_files_go_in_and_points_come_out(run, name):
    points(TABLE).rename(columns={"z": "Zinc"}).to_file(name)
    targets = points(TABLE[:3]).assign(fid=7, Mean=list("abc")).to_crs(4326)
    targets.to_file("at.geojson")
    assert run(f"krige {name} --value zinc --at at.geojson --out o.gpkg {QUICK}") == (0, "")
    found = gpd.read_file("o.gpkg")
    assert found.crs.to_epsg() == 4326 and found["Mean_given"].tolist() == list("abc")
    np.testing.assert_allclose(found["mean"], bs.load("fit.nc").predict(TABLE[:3])["mean"], 1e-4)


def test_like_gives_a_rasters_cells_and_crs(run):
    raster(ripples, 400).rio.reproject(32631).rio.to_raster("like.tif")
    for out in ("o.tif", "o.gpkg", "o.csv"):
        assert run(f"{CSV} --crs {RD} --like like.tif --out {out} {QUICK}")[0] == 0
    with rasterio.open("o.tif") as found, rasterio.open("like.tif") as like:
        assert found.transform.almost_equals(like.transform) and found.crs == like.crs
    cell = gpd.read_file("o.gpkg")[17:18]
    expected = pytest.approx(bs.load("fit.nc").predict(cell.geometry)["mean"].item())
    assert opened("o.tif", *cell.geometry.item().coords[0]) == (32631, expected)
    assert cell["mean"].item() == expected and pd.read_csv("o.csv")["mean"][17] == expected


def test_fill_keeps_what_was_there(run):
    truth = raster(lambda x, y: np.sin(5 * x) * np.cos(4 * y), 160)
    truth += np.random.default_rng(0).normal(0, 0.01, truth.shape)
    packed, gaps = (1000 * truth).astype("int16"), np.zeros(truth.shape, dtype=bool)
    gaps[10:14, 9:13] = gaps[:2, :2] = True
    packed.where(~gaps, -9999).assign_attrs(scale_factor=0.001).rio.write_nodata(
        -9999
    ).rio.to_raster("in.tif")
    assert run(f"fill in.tif --out out.tif --mask outline.geojson --png a.png {QUICK}") == (0, "")
    with rasterio.open("out.tif") as found, rasterio.open("in.tif") as given:
        assert found.transform == given.transform and found.crs.to_epsg() == 28992
        mean, sd = found.read([1, 2])
    np.testing.assert_array_equal(mean[~gaps], (packed * 0.001).to_numpy()[~gaps])
    assert not sd[~gaps].any() and np.isnan(mean[:2, :2]).all()
    assert np.nanmax(np.abs(mean - truth.to_numpy())[gaps] / sd[gaps]) < 4 and np.nanmax(sd) < 0.1


def write_bad_files():
    profile = {"driver": "GTiff", "count": 1, "dtype": "uint8", "sparse_ok": True, "tiled": True}
    north_up = rasterio.Affine(100, 0, WEST, 0, -100, SOUTH + SIDE)
    for name, size, crs, transform in [
        ("huge", 10_000, RD, north_up),
        ("bare", 40, None, north_up),
        ("far", 40, 32631, north_up),
        ("turned", 40, RD, north_up * rasterio.Affine.rotation(10)),
    ]:
        rasterio.open(
            f"{name}.tif", "w", width=size, height=size, crs=crs, transform=transform, **profile
        ).close()
    gpd.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326).to_file("far.geojson")
    for layer in "ab":
        points(TABLE).to_file("two.gpkg", layer=layer)
    Path("cut.tif").write_bytes(Path("bands.tif").read_bytes()[:3000])
    Path("cut.geojson").write_text(Path("outline.geojson").read_text()[:300])
    Path("text.tif").write_text("<VRTDataset/>")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (CSV, "needs a CRS"),
        (f"{CSV} --crs nowhere", "not known"),
        (f"{CSV} --crs EPSG:4326", "is in degrees"),
        (f"{CSV} --crs {RD} --like far.tif", "miss the data"),
        (f"{CSV} --crs {RD} --mask far.geojson", "miss the data"),
        (f"{CSV} --crs {RD} --mask cut.geojson", "damaged"),
        (f"{CSV} --crs {RD} --like huge.tif", "limit of 50,000,000"),
        (f"{CSV} --crs {RD} --resolution 0.01", "limit of 50,000,000"),
        (f"{CSV} --crs {RD} --covariates bands.tif:depth", "no band 'depth'"),
        (f"{CSV} --crs {RD} --covariates far.tif", "no value at any site"),
        (f"{CSV} --crs {RD} --at in.csv", "write .gpkg"),
        (f"{CSV} --crs {RD} --like old.tif", "also an input"),
        ("krige in.csv --value z", "Give --coords"),
        ("krige two.gpkg --value z", "two.gpkg:a"),
        ("krige two.gpkg:b --value z --crs EPSG:32631", "changes none"),
        ("fill bands.tif", "bands.tif:height"),
        ("fill bare.tif", "no CRS"),
        ("fill huge.tif", "limit of 50,000,000"),
        ("fill turned.tif", "rotated"),
        ("fill cut.tif:1", "damaged"),
        ("fill text.tif", "refers to other data"),
    ],
)
def test_an_error_is_one_line_and_damages_nothing(run, line, words):
    write_bad_files()
    Path("old.tif").write_text("precious")
    before = sorted(Path().iterdir())
    code, error = run(f"{line} --out old.tif {QUICK}")
    assert code == 1 and words in error and error.count("\n") == 1
    assert sorted(Path().iterdir()) == before and Path("old.tif").read_text() == "precious"
