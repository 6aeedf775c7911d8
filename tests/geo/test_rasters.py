"""A raster means the same on every path: packed, with stale attributes, as classes or as a mask."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
import xarray as xr

import bayesspec as bs
from bayesspec.cli import main
from bayesspec.data.geo.layers import Layer
from bayesspec.models.base import source_of
from bayesspec.models.lattice.data import read_grid
from tests.geo.samples import RD, SIDE, SOUTH, WEST, points, raster, ripples, wells
from tests.one_matern import matern_field

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesspec.BayesspecWarning", "ignore:(Scales|Offsets) differ"
)
HEAT = (15 + 3 * raster(ripples, name="heat")).round(1)
STORED = (10 * (HEAT - 5)).round().astype("int16").to_numpy()


def write(path, *bands, driver="GTiff", scales=None, offsets=None, palette=None, tags=None, **more):
    to_map = rasterio.Affine(100, 0, WEST, 0, -100, SOUTH + SIDE)
    profile = {"crs": RD, "transform": to_map, "dtype": bands[0].dtype} | more
    with rasterio.open(path, "w", driver, 40, 40, len(bands), **profile) as out:
        out.write(np.array(bands))
        if scales:
            out.scales, out.offsets = scales, offsets or [0] * len(bands)
        if palette:
            out.write_colormap(1, palette)
        out.update_tags(1, **tags or {})
    return path


def opened(path, **options):
    return rioxarray.open_rasterio(path, **options).rename("heat")


def on_every_path(given):
    """North up, as each path reads it."""
    yield Layer.of("heat", given).values[::-1]
    yield read_grid(given).values
    yield source_of(matern_field(given, "heat")).table["heat"].to_numpy().reshape(40, 40)
    grid = read_grid(raster(np.hypot), {"heat": given})
    yield grid.regressors[..., 0] * grid.design.spread + grid.design.centre


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_raster_and_bands_with_scales_of_their_own(tmp_path, options):
    one = write(tmp_path / "one.tif", STORED, scales=[0.1], offsets=[5], nodata=-32768)
    two = write(tmp_path / "two.tif", STORED // 2, STORED, scales=[3, 0.1], offsets=[0, 5])
    for given in (opened(one, **options), opened(two, **options).sel(band=2)):
        for found in on_every_path(given):
            np.testing.assert_allclose(found, HEAT, rtol=1e-6)
    np.testing.assert_allclose(Layer.of("heat", f"{two}:2").values[::-1], HEAT)
    with pytest.raises(ValueError, match="scales"):
        read_grid(opened(two).sel(band=2, drop=True))


def test_a_packed_covariate_as_the_targets(tmp_path):
    packed = opened(write(tmp_path / "heat.tif", STORED, scales=[0.1], offsets=[5]))
    fit = matern_field(points(wells()), "z", covariates=packed).map()
    np.testing.assert_allclose(fit.predict(packed)["mean"], fit.predict(HEAT)["mean"], 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("profile", "change", "attribute"),
    [
        ({"scales": [0.1]}, lambda r: r * 0.1, "scale_factor"),
        ({"scales": [10]}, lambda r: r * 10, "scale_factor"),
        ({"scales": [0.1]}, lambda r: (r > 100).astype("uint8"), "scale_factor"),
        ({"nodata": 0}, lambda r: r - 100, "_FillValue"),
        ({"nodata": 0}, lambda r: (r > 100).astype(int), "_FillValue"),
        ({"tags": {"valid_range": "0, 200"}}, lambda r: 2 * r, "valid_range"),
    ],
)
def test_an_attribute_that_arithmetic_may_have_made_false(tmp_path, profile, change, attribute):
    with xr.set_options(keep_attrs=True):
        changed = change(opened(write(tmp_path / "heat.tif", STORED, **profile)))
    for read in (read_grid, lambda r: Layer.of("heat", r), lambda r: matern_field(r, "heat")):
        with pytest.raises(ValueError, match=attribute):
            read(changed)
    mended = changed.drop_attrs(deep=False).drop_encoding()
    np.testing.assert_array_equal(read_grid(mended).values, changed[0])


def test_a_far_fill_value_survives_arithmetic_that_leaves_it(tmp_path):
    path = write(
        tmp_path / "heat.tif", np.where(np.eye(40), -9999, STORED).astype("int16"), nodata=-9999
    )
    assert read_grid(opened(path).astype(float)).count == 1560


def test_valid_range_in_a_geotiff_and_in_a_packed_netcdf_file(tmp_path):
    stored, expected = (
        np.where(np.eye(40), 250, STORED).astype("int16"),
        HEAT.where(np.eye(40) == 0),
    )
    tags = {"valid_range": "0, 200"}
    tif = write(tmp_path / "heat.tif", stored, scales=[0.1], offsets=[5], tags=tags)
    packing = {"scale_factor": 0.1, "add_offset": 5.0, "valid_range": np.int16([0, 200])}
    HEAT.copy(data=stored).assign_attrs(packing).to_netcdf(tmp_path / "heat.nc", engine="h5netcdf")
    nc = [
        xr.load_dataset(tmp_path / "heat.nc", mask_and_scale=own)["heat"] for own in (True, False)
    ]
    for given in (tif, opened(tif), opened(tif, mask_and_scale=True), *nc):
        np.testing.assert_allclose(Layer.of("heat", given).values[::-1], expected, rtol=1e-6)


def test_fill_fills_a_code_that_the_file_does_not_declare(tmp_path):
    path = write(tmp_path / "heat.tif", np.where(np.eye(40), -9999, HEAT))
    options = ["--method", "map", "--covariance", "matern"]
    assert main(["fill", str(path), "--out", str(tmp_path / "out.tif"), *options]) == 0
    mean, sd = opened(tmp_path / "out.tif")[:2].to_numpy()
    assert np.abs(mean - HEAT).max() < 1 and (sd > 0).tolist() == (np.eye(40) > 0).tolist()


COVER = np.random.default_rng(0).choice(np.uint8([11, 41, 82]), (10, 10)).repeat(4, 0).repeat(4, 1)


def test_classes_are_classes_and_one_that_no_site_has_gets_no_prediction(tmp_path):
    cover = COVER.copy()
    cover[0, 0] = 95
    path, table = write(tmp_path / "cover.tif", cover), wells()
    cells = ((SOUTH + SIDE - table.y) // 100).astype(int), ((table.x - WEST) // 100).astype(int)
    table["cover"] = pd.Categorical(cover[cells])
    expected = matern_field(points(table), "z", covariates=["cover"]).map().summary()
    for given in (path, opened(path, masked=True)):
        fit = matern_field(points(wells()), "z", covariates={"cover": given}).map()
        pd.testing.assert_frame_equal(fit.summary(), expected)
        assert read_grid(HEAT, {"cover": given}).design.levels == (("11", "41", "82", "95"),)
    fit.save(tmp_path / "fit.nc")
    for new in (HEAT, opened(path).rename("cover")):
        gaps = bs.load(tmp_path / "fit.nc").predict(new)["mean"].isnull()
        np.testing.assert_array_equal(gaps, cover == 95)
    assert np.isfinite(fit.average(shapely.box(WEST + 500, SOUTH, WEST + 2000, SOUTH + 900))["sd"])


def test_whole_numbers_that_are_a_quantity():
    terraces = raster(lambda x, y: np.round(5 * (x + y)))
    for given in (terraces, HEAT.copy(data=STORED), HEAT.copy(data=COVER).assign_attrs(units="m")):
        assert not Layer.of("height", given).classes


@pytest.mark.parametrize(
    ("dtype", "true"), [(bool, 1), ("uint8", 1), ("uint8", 255), ("float32", 1)]
)
def test_false_is_outside_a_mask(tmp_path, dtype, true):
    mask = HEAT.copy(data=(true * (COVER == 41)).astype(dtype))
    files = [] if dtype is bool else [write(tmp_path / "mask.tif", mask.to_numpy())]
    for given in (mask, *files):
        np.testing.assert_array_equal(bs.target_grid(100, mask=given)["inside"], COVER == 41)
    with pytest.raises(ValueError, match="0 may or may not be outside"):
        bs.target_grid(100, mask=HEAT.copy(data=COVER - 11))


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([2004, 2010, 2014], [2004, 2010, 2014]),
        ([2004, 2010, 2014], pd.to_datetime(["2004-06-01", "2010-12-31", "2014-01-01"])),
        (pd.to_datetime(["2004-07-01", "2010-07-01", "2014-07-01"]), [2004, 2010, 2014]),
        (pd.date_range("2020", periods=3, freq="MS"), [20200131, 20200215, 20200301]),
    ],
)
def test_a_raster_for_each_time_is_sampled_at_each_rows_own(labels, times):
    cube = xr.concat([HEAT, HEAT + 100, HEAT + 200], pd.Index(labels, name="layer"))
    table = points(wells(201)).assign(t=list(times) * 67)
    flat = source_of(matern_field(table, "z", covariates=HEAT)).table.heat
    timed = matern_field(table, "z", time="t", covariates={"heat": cube})
    np.testing.assert_allclose(source_of(timed).table.heat, flat + 100 * (flat.index % 3))
    with pytest.raises(ValueError, match="no layer for the times"):
        matern_field(table, "z", time="t", covariates={"heat": cube[:2]})
    with pytest.raises(ValueError, match="if the model has time="):
        matern_field(table, "z", covariates={"heat": cube})


def test_targets_and_polygons_take_the_raster_of_their_time():
    cube = xr.concat(
        [HEAT, HEAT[::-1].assign_coords(y=HEAT.y)], pd.Index([2004, 2005], name="year")
    )
    table = points(wells()).assign(t=[2004, 2005] * 100)
    fit = bs.WaveletSpaceTime(table, "z", time="t", covariates={"heat": cube}, shifts=2).map()
    new = HEAT.rename("other")[::4, ::4].to_dataset().assign_coords(t=2005)
    assert fit.predict(new)["mean"].equals(
        fit.predict(new.assign(heat=cube[1].drop_vars("year")))["mean"]
    )
    box = shapely.box(WEST + 500, SOUTH + 100, WEST + 900, SOUTH + 900)
    found, expected = (fit.average(box, at={"t": 2005} | more) for more in ({}, {"heat": cube[1]}))
    assert found.equals(expected)


@pytest.mark.parametrize(
    ("driver", "name"), [("AAIGrid", "a.asc"), ("HFA", "a.img"), ("ENVI", "a.dat")]
)
def test_any_format_of_gdal(tmp_path, driver, name):
    path = write(tmp_path / name, HEAT.to_numpy(), driver=driver)
    np.testing.assert_allclose(Layer.of("heat", path).values[::-1], HEAT, rtol=1e-6)
    assert bs.target_grid(100, mask=path)["inside"].all()


def test_a_variable_of_a_netcdf_file(tmp_path):
    both = HEAT.to_dataset().assign(twice=2 * HEAT).rio.write_crs(RD).rio.write_coordinate_system()
    both.to_netcdf(path := tmp_path / "both.nc", engine="h5netcdf")
    np.testing.assert_allclose(Layer.of("heat", path).values[::-1], HEAT)
    np.testing.assert_allclose(Layer.of("heat", f"{path}:twice").values[::-1], 2 * HEAT)
    with pytest.raises(ValueError, match="has the variables 'heat', 'twice'"):
        Layer.of("other", path)


def test_fill_refuses_classes(tmp_path, capsys):
    path = write(tmp_path / "cover.tif", COVER, nodata=0)
    assert main(["fill", str(path), "--out", str(tmp_path / "out.tif")]) == 1
    assert "classes" in capsys.readouterr().err


def test_a_file_may_refer_only_to_local_files_and_only_as_a_vrt(tmp_path):
    write(tmp_path / "heat.tif", HEAT.to_numpy())
    rasterio.shutil.copy(tmp_path / "heat.tif", tmp_path / "heat.vrt", driver="VRT")
    np.testing.assert_allclose(Layer.of("heat", tmp_path / "heat.vrt").values[::-1], HEAT)
    text = (tmp_path / "heat.vrt").read_text()
    (tmp_path / "disguised.tif").write_text(text)
    (tmp_path / "virtual.vrt").write_text(text.replace("heat.tif", "/vsimem/heat.tif"))
    for name in ("disguised.tif", "virtual.vrt"):
        with pytest.raises(ValueError, match="refers to other data"):
            Layer.of("heat", tmp_path / name)


def test_a_dataset_with_the_bounds_of_its_cells():
    dataset = HEAT.to_dataset().assign(x_bnds=(("x", "nv"), np.add.outer(HEAT.x.values, [-50, 50])))
    assert "1,600 obs" in repr(matern_field(dataset, "heat"))
    assert read_grid(dataset).count == 1600
    assert source_of(matern_field(points(wells()), "z", covariates=dataset)).design.names[1:] == [
        "heat"
    ]
