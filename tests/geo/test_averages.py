import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import bayesspec as bs
from bayesspec.data.geo.quadrature import Fineness, pieces_of
from tests.one_matern import matern_field, matern_grid
from tests.reference import covariance, survey, universal_kriging

XY = ("x", "y")
RING = shapely.box(0.1, 0.1, 0.5, 0.5).difference(shapely.box(0.2, 0.2, 0.4, 0.3))
SHAPES = {
    "ring": RING,
    "islands": shapely.union(shapely.box(0.6, 0.1, 0.7, 0.2), shapely.box(0.1, 0.8, 0.15, 0.9)),
    "speck": shapely.box(0.5, 0.5, 0.5001, 0.5001),
    "overhanging": shapely.box(0.8, 0.7, 1.3, 1.1),
    "whole": shapely.box(0, 0, 1, 1),
}


def fixed_fit(table, nu, nugget, **options):
    priors = {"sill": 1.0, "range": 0.2, "nugget": nugget}
    return bs.MaternField(table, "z", XY, covariance=bs.Matern(nu), priors=priors, **options).map()


def cells_in(shape, count=3000):
    """Centres of a grid whose lines hold every corner of these shapes."""
    side = np.sqrt(shape.area / count)
    side = 0.05 / np.ceil(0.05 / side) if shape.area > 1e-4 else 2e-5
    x, y = np.meshgrid(
        *(np.arange(a + side / 2, b, side) for a, b in np.reshape(shape.bounds, (2, 2)).T)
    )
    return np.column_stack([x.ravel(), y.ravel()])[shapely.contains_xy(shape, x, y).ravel()]


def dense_posterior(table, values, cells, nu, nugget):
    sites = table[list(XY)].to_numpy()
    matrix = covariance(sites, sites, nu=nu) + nugget * np.eye(len(sites))
    cross, prior = covariance(sites, cells, nu=nu), covariance(cells, cells, nu=nu)
    ones = np.ones((len(sites), 1)), np.ones((len(cells), 1))
    return universal_kriging(matrix, cross, prior, ones[0], values, ones[1])


def dense_block(table, cells, nu, nugget):
    sites = table[list(XY)].to_numpy()
    matrix = covariance(sites, sites, nu=nu) + nugget * np.eye(len(sites))
    cross = covariance(sites, cells, nu=nu).mean(axis=1, keepdims=True)
    prior = np.mean([covariance(some, cells, nu=nu).sum() for some in np.array_split(cells, 20)])
    ones, prior = np.ones((len(sites), 1)), 20 * prior / len(cells) ** 2
    mean, variance = universal_kriging(matrix, cross, prior, ones, table["z"].to_numpy(), ones[:1])
    return mean.item(), np.sqrt(variance.item())


@given(st.integers(0, 1000))
def test_nodes_have_the_polygons_area_and_centroid(seed):
    rng = np.random.default_rng(seed)
    blobs = shapely.buffer(
        shapely.points(rng.random((6, 2))), 0.25 * rng.random(6) + 0.01, quad_segs=3
    )
    shape = shapely.union_all(blobs[:4]).difference(
        shapely.buffer(blobs[4:], -0.009)[0].centroid.buffer(0.005)
    )
    sites = rng.random((rng.integers(1, 2000), 2)) ** 2
    pieces = pieces_of(shape, sites[np.argsort(sites[:, 0])], Fineness(9, 256))
    places, areas = map(np.concatenate, zip(*pieces, strict=True))
    assert areas.sum() == pytest.approx(shape.area, rel=1e-7) and len(areas) >= 256
    np.testing.assert_allclose(areas @ places / shape.area, shape.centroid.coords[0], atol=1e-7)


@pytest.mark.parametrize(
    ("n", "nu", "nugget"), [(150, 0.5, 0.01), (700, 1.5, 0.1), (700, 0.5, 0.3)]
)
def test_an_average_is_dense_block_kriging(n, nu, nugget):
    table = survey(n, 3, nugget, nu=nu)
    table["z"] -= 0.5 * table["c"]
    found = fixed_fit(table, nu, nugget).average(SHAPES)
    for name, shape in SHAPES.items():
        mean, sd = dense_block(
            table, cells_in(shape, 6000 if name == "whole" else 2000), nu, nugget
        )
        assert abs(found["mean"].sel(area=name) - mean) < 0.05 * sd, name
        assert found["sd"].sel(area=name) == pytest.approx(sd, rel=0.02), name


@pytest.mark.parametrize(("transform", "back"), [("log", np.exp), ("sqrt", np.square)])
def test_a_transform_is_undone_before_averaging(transform, back):
    table, rng = survey(250, 4), np.random.default_rng(0)
    values = (table["z"] - 0.5 * table["c"] + 2).to_numpy()
    fit = fixed_fit(table.assign(z=back(values)), 1.5, 0.1, transform=transform)
    for name in ("overhanging", "whole"):
        mean, matrix = dense_posterior(table, values, cells_in(SHAPES[name], 900), 1.5, 0.1)
        latent = rng.multivariate_normal(mean, matrix, 8000, method="eigh")
        measured = latent + np.sqrt(0.1) * rng.standard_normal(latent.shape)
        exact = (np.exp(latent + 0.05) if transform == "log" else latent**2 + 0.1).mean(axis=1)
        limit = np.quantile(exact, 0.7)
        found = fit.average(SHAPES[name], noise=False, limit=limit).isel(area=0)
        expected = [exact.mean(), *np.quantile(exact, [0.025, 0.5, 0.975])]
        for key, value in zip(("mean", "lower", "median", "upper"), expected, strict=True):
            assert abs(found[key] - value) < (0.3 if key == "upper" else 0.15) * exact.std(), key
        assert found["sd"] == pytest.approx(exact.std(), rel=0.1)
        assert found["exceedance"] == pytest.approx(0.3, abs=0.05)
        assert abs(fit.average(SHAPES[name])["mean"] - back(measured).mean()) < 0.1 * exact.std()


def test_joint_draws_totals_and_covariates(mode_fit):
    halves = [shapely.box(0.9, 0, 1.1, 0.4), shapely.box(1.1, 0, 1.2, 0.4)]
    areas = gpd.GeoDataFrame({"c": 1.0}, list("abc"), geometry=[*halves, shapely.union_all(halves)])
    found = mode_fit.average(areas, total=True, draws=600, seed=1)
    np.testing.assert_allclose(found["extent"], [0.08, 0.04, 0.12])
    np.testing.assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.12)
    parts = found.sel(area=["a", "b"]).sum("area")
    assert abs(parts["mean"] - found["mean"][2]) < 0.02 * found["sd"][2]
    assert (parts["draws"] - found["draws"][:, 2]).std() < 0.1 * found["sd"][2]
    at_zero = mode_fit.average(areas, at={"c": 0})["mean"]
    slope = mode_fit.summary()["estimate"]["beta[c]"]
    np.testing.assert_allclose(found["mean"] / found["extent"] - at_zero, slope, atol=1e-6)
    assert mode_fit.average(areas[1:2], at={"c": 0})["mean"] == pytest.approx(at_zero[1].item())


def test_a_raster_that_covers_part_of_a_polygon(mode_fit):
    axis = np.arange(0.025, 1, 0.05)
    c = xr.DataArray(np.where(axis < 0.5, 2.0, np.nan) + 0 * axis[:, None], {"y": axis, "x": axis})
    areas = [shapely.box(0.3, 0.3, 0.7, 0.7), shapely.box(0.8, 0.8, 0.9, 0.9)]
    with pytest.warns(bs.BayesspecWarning, match="missing in up to 100%"):
        found = mode_fit.average(areas, at={"c": c})
    covered = mode_fit.average(shapely.box(0.3, 0.3, 0.5, 0.7), at={"c": 2})
    assert abs(found["mean"][0] - covered["mean"][0]) < 0.5 * covered["sd"][0]
    assert found["extent"][0] == pytest.approx(0.08, rel=0.03) and found["mean"][1].isnull()


@pytest.mark.parametrize(
    "options", [{"family": "binomial", "trials": "n"}, {"family": "poisson"}, {}]
)
def test_families_and_a_local_scale_agree_with_their_own_joint_draws(options):
    table = survey(250, 5, nugget=0.05)
    eta, rng = table["z"] - 0.5 * table["c"] - 3, np.random.default_rng(0)
    counts = {"binomial": rng.binomial(5, expit(eta)), "poisson": rng.poisson(np.exp(eta + 1))}
    table = table.assign(z=counts.get(options.get("family"), eta * (0.3 + table["x"])), n=5)
    fit = matern_field(table, "z", XY, **options or {"covariance": "auto"}).map()
    cells = pd.DataFrame(cells_in(RING, 300), columns=list(XY)).assign(n=1)
    found, points = fit.average(RING), fit.predict(cells, noise=False, draws=1500, seed=1)
    exact = points["draws"].mean("site")
    assert abs(found["mean"] - points["mean"].mean()) < 0.1 * exact.std()
    assert found["sd"].item() == pytest.approx(exact.std().item(), rel=0.12)


def test_on_the_globe_areas_are_in_square_km_and_may_cross_the_date_line():
    table = survey(150, 6)
    table = table.assign(lon=(175 + 10 * table["x"] + 180) % 360 - 180, lat=50 + 10 * table["y"])
    fit = matern_field(table, "z", ("lon", "lat")).map()
    whole = shapely.box(178, 52, 183, 56).segmentize(0.1)
    cut = shapely.union(shapely.box(178, 52, 180, 56), shapely.box(-180, 52, -177, 56))
    found = fit.average([whole, cut], total=True)
    projected = fit.average(gpd.GeoSeries([whole], crs=4326).to_crs(32660), total=True)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(whole)[0]) / 1e6
    np.testing.assert_allclose([*found["extent"], *projected["extent"]], area, rtol=1e-3)
    for other in (found.isel(area=1), projected.isel(area=0)):
        assert abs(other["mean"] - found["mean"][0]) < 0.05 * found["sd"][0]
        assert other["sd"] == pytest.approx(found["sd"][0].item(), rel=0.03)


def test_a_lattice_averages_its_cells_with_their_covariates():
    axis = np.arange(30) / 30
    sites = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    table = (
        survey(900, 7, sites=sites).set_index(["y", "x"]).to_xarray().sortby("y", ascending=False)
    )
    kind = xr.where(table["c"] > 0, "high", "low")
    grid = table["z"].where((abs(table["x"] - 0.5) > 0.15) | (abs(table["y"] - 0.5) > 0.2))
    fit = matern_grid(grid, covariates={"c": table["c"], "kind": kind}).map()
    cells = fit.predict(noise=False, draws=800, seed=1).sel(
        x=slice(0.19, 0.81), y=slice(0.71, 0.19)
    )
    block = shapely.box(0.2 - 1 / 60, 0.2 - 1 / 60, 0.8 + 1 / 60, 0.7 + 1 / 60)
    found = fit.average([block, shapely.Point(0.505, 0.495).buffer(0.001)])
    assert abs(found["mean"][0] - cells["mean"].mean()) < 0.05 * found["sd"][0]
    assert found["sd"][0] == pytest.approx(cells["draws"].mean(XY).std().item(), rel=0.1)
    beside = {"x": [0.501], "y": 0.5, "c": table["c"].sel(x=0.5, y=0.5).item(), "kind": "low"}
    assert found["sd"][1] == pytest.approx(fit.predict(beside, noise=False)["sd"].item(), rel=0.02)


def test_several_variables_and_a_time():
    table = survey(120, 8)
    table = table.assign(
        w=table["z"] + np.random.default_rng(0).normal(size=120), t=np.arange(120) % 4
    )
    cells = pd.DataFrame(cells_in(RING, 300), columns=list(XY)).assign(t=2)
    for options, at in (({"value": ["z", "w"]}, {}), ({"value": "z", "time": "t"}, {"t": 2})):
        fit = matern_field(table, coords=XY, **options).map()
        found, points = fit.average(RING, at=at), fit.predict(cells, noise=False, draws=800, seed=1)
        found, sd = found.isel(area=0), points["draws"].mean("site").std("draw")
        assert (abs(found["mean"] - points["mean"].mean("site")) < 0.05 * sd).all()
        np.testing.assert_allclose(found["sd"], sd, rtol=0.12)


@pytest.mark.parametrize(
    ("areas", "at", "words"),
    [
        (RING, {}, "needs 'c' too"),
        (RING, {"c": 0, "d": 1}, "does not use"),
        (RING, {"c": [0, 1]}, "one value or a raster"),
        (shapely.box(5, 5, 6, 6), {"c": 0}, "miss the data"),
        ({"well": shapely.Point(0, 0)}, {"c": 0}, "'well' is Point"),
        ([], {"c": 0}, "no polygons"),
    ],
)
def test_bad_areas(mode_fit, areas, at, words):
    with pytest.raises(ValueError, match=words):
        mode_fit.average(areas, at=at)


def test_too_many_draws_are_refused_at_once(mode_fit):
    with pytest.raises(ValueError, match="So many joint draws"):
        mode_fit.average(RING, at={"c": 0.0}, draws=10**13)
