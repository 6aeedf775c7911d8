"""The sample variogram against a count of all the pairs, and the fitted one against its formula."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.gp import variogram
from tests import reference
from tests.released.cases import CASES
from tests.released.fitted import mode_of

XY, TABLE = ("x", "y"), reference.survey(300, seed=1)


def of_all_pairs(table, values, edges, direction=None, tolerance=None):
    i, j = np.triu_indices(len(table), 1)
    dx, dy = (table[list(XY)].to_numpy()[i] - table[list(XY)].to_numpy()[j]).T
    values = np.asarray(values)
    pairs = pd.DataFrame({"d": np.hypot(dx, dy), "half": (values[i] - values[j]) ** 2 / 2})
    if direction is not None:
        along = dx * np.cos(np.radians(direction)) + dy * np.sin(np.radians(direction))
        pairs = pairs[np.abs(along) > pairs["d"] * np.cos(np.radians(tolerance))]
    bins = pairs.groupby(pd.cut(pairs["d"], edges, include_lowest=True), observed=False)
    return bins["half"].mean(), bins["d"].mean(), bins.size()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 90), min_size=2, max_size=8, unique=True), st.integers(1, 5))
def test_any_bins_and_directions(edges, count):
    edges = np.sort(edges) / 100
    found = bs.variogram(TABLE, "z", XY, edges, count)
    for direction in 180 * np.arange(count) / count:
        expected = of_all_pairs(TABLE, TABLE["z"], edges, direction, min(90 / count, 45))
        assert_allclose(found.sel(direction=direction).to_array(), expected)


def test_a_formula_gives_that_of_the_residuals_and_the_order_of_rows_changes_nothing():
    table = TABLE.assign(zinc=np.exp(TABLE["z"]))
    found = bs.variogram(table, "log(zinc) ~ c", XY)
    residuals = table["z"] - np.polyval(np.polyfit(table["c"], table["z"], 1), table["c"])
    edges = np.linspace(0, np.hypot(*np.ptp(table[list(XY)].to_numpy(), axis=0)) / 3, 16)
    assert_allclose(found.to_array(), of_all_pairs(table, residuals, edges))
    xr.testing.assert_allclose(bs.variogram(table[::-1], "log(zinc) ~ c", XY), found)


def test_a_sample_of_the_pairs_agrees_with_them_all(monkeypatch):
    table = reference.survey(1500, seed=2)
    whole = bs.variogram(table, "z", XY)
    monkeypatch.setattr(variogram, "_MOST_PAIRS", 30_000)
    some = bs.variogram(table, "z", XY)
    assert some["pairs"].sum() < whole["pairs"].sum() / 3 and some["pairs"].min() > 1000
    assert (abs(some / whole - 1)["semivariance"] < 4 * np.sqrt(2 / some["pairs"])).all()


def test_a_grid_has_each_lag_in_one_bin_and_in_one_direction():
    table = pd.DataFrame(0.1 * np.indices((6, 6)).reshape(2, -1).T + 1e4, columns=XY)
    found = bs.variogram(table.assign(z=TABLE["z"][:36]), "z", XY, [0, 0.1, 0.15], 2)
    assert found["pairs"].to_numpy().tolist() == [[30, 25], [30, 25]]


def test_degrees_across_the_date_line_are_km_and_compass_directions():
    lon, lat = (179.5 + TABLE["x"] + 180) % 360 - 180, 60 + TABLE["y"] / 2
    km, edges = np.radians(0.5) * 6371, np.linspace(0, 0.4, 4)
    found = bs.variogram(TABLE.assign(lon=lon, lat=lat), "z", ("lat", "lon"), km * edges, [30])
    expected = bs.variogram(TABLE, "z", XY, edges, [30])
    assert_allclose(found["semivariance"], expected["semivariance"], rtol=0.03)
    assert_allclose(found["pairs"], expected["pairs"], rtol=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bins": 0}, "bins must be"),
        ({"bins": [0.2, 0.1]}, "rising"),
        ({"bins": [-1, 1]}, "rising"),
        ({"bins": 10**12}, "limits are"),
        ({"bins": [50, 60]}, "No two sites"),
        ({"directions": [np.nan]}, "angles in degrees"),
        ({"directions": 2, "coords": "x"}, "two coordinates"),
        ({"value": "z ~ s(c)"}, "fixed terms"),
        ({"value": ["z", "c"]}, "no cross-variogram"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        bs.variogram(**{"data": TABLE, "value": "z", "coords": XY} | options)


def test_the_plot_has_the_datas_points_and_the_models_curve():
    truth = {"sill": 2.0, "range": 0.3, "nugget": 0.1}
    fit = bs.MaternField(TABLE, "z", XY, covariance=bs.Matern(0.5), priors=truth).map()
    ax, expected = fit.plot_variogram(), bs.variogram(TABLE, "z", XY)
    assert_allclose(
        ax.collections[-1].get_offsets().T, expected[["distance", "semivariance"]].to_array()
    )
    distance, curve = ax.lines[0].get_data()
    assert_allclose(curve, 2.1 - 2 * np.exp(-(2**0.5) * distance / 0.3), rtol=0.01)
    assert ax.get_ylabel() == "semivariance of z"


def test_an_outlier_that_the_fit_discounts_does_not_swamp_the_points():
    table = TABLE.assign(z=TABLE["z"].where(TABLE.index != 5, 500))
    with pytest.warns(bs.BayesspecWarning):
        points = bs.MaternField(table, "z", XY).map().plot_variogram().collections[-1].get_offsets()
    assert_allclose(points[:, 1], bs.variogram(TABLE.drop(5), "z", XY)["semivariance"], rtol=0.02)


@pytest.mark.parametrize("name", [n for n in CASES if n.startswith(("matern", "lattice"))])
def test_every_field_has_a_curve_near_its_points_or_says_why_not(name):
    fit = mode_of(name)
    if fit._latent is not None:
        with pytest.raises(ValueError, match="is not observed"):
            fit.plot_variogram()
        return
    ax = fit.plot_variogram(5)
    points = np.nanmean(ax.collections[-1].get_offsets()[:, 1])
    assert 0.5 < ax.lines[0].get_ydata().mean() / points < 2
