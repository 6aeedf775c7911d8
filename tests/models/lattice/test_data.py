import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.models.lattice.data import read_grid
from tests.one_matern import matern_grid
from tests.reference import haversine

VALUES = np.random.default_rng(1).normal(size=(6, 7))


def labelled(**coords):
    return xr.DataArray(VALUES, coords)


def test_every_kind_of_gap_reads_the_same_and_the_input_is_left_alone():
    whole = np.arange(42).reshape(6, 7) ** 2 % 17
    hidden = whole % 5 == 0
    expected = np.where(hidden, np.nan, whole)
    frozen = expected.astype(np.float32)
    frozen.flags.writeable = False
    for grid in (np.ma.array(whole, mask=hidden), frozen, np.where(hidden, pd.NA, whole)):
        np.testing.assert_array_equal(read_grid(grid).values, expected)
    covariate = np.where(whole == 1, np.nan, VALUES)
    with pytest.warns(bs.BayesspecWarning, match="missing covariate"):
        read_grid(expected, {"c": covariate})
    np.testing.assert_array_equal(expected, frozen)


@pytest.mark.parametrize(
    ("step", "days"), [("D", 1), ("6h", 0.25), ("W", 7), ("MS", 30.4375), ("YE", 365.25)]
)
def test_dates_give_the_spacing_in_days(step, days):
    dates = pd.date_range("1990", periods=42, freq=step, name="time")
    axes = read_grid(pd.Series(VALUES.ravel(), dates)).axes
    assert axes.spacing == pytest.approx([days])
    np.testing.assert_array_equal(axes.cells(dates.to_frame())[:, 0], np.arange(42))


@given(st.floats(-180, 360), st.floats(-75, 75), st.booleans())
def test_degrees_become_km_anywhere(west, latitude, signed):
    lon = (west + 0.1 * np.arange(7) + 180 * signed) % 360 - 180 * signed
    axes = read_grid(labelled(lat=latitude + 0.1 * (2.5 - np.arange(6)), lon=lon)).axes
    here = np.array([[west, latitude]])
    steps = haversine(here, here + np.array([[0, 0.1], [0.1, 0]]))[0]
    np.testing.assert_allclose(axes.spacing, steps, rtol=1e-4)
    assert axes.cells(pd.DataFrame({"lat": [latitude], "lon": lon[4] + 360}))[0, 1] == 4


def test_covariates_are_aligned_broadcast_and_coded():
    grid = labelled(y=np.arange(6), x=np.arange(7))
    squares = (grid.x**2)[::-1]
    kinds = np.where(VALUES > 0, "wood", "field")
    found = read_grid(grid, {"square": squares, "kind": kinds}, trend=True)
    assert found.design.names == ["intercept", "square", "kind=wood", "y", "x"]
    assert np.corrcoef(found.regressors[0, :, 0], np.arange(7) ** 2)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("grid", "settings", "words"),
    [
        (labelled(y=[0, 1, 2, 3, 4, 9], x=range(7)), {}, "MaternField"),
        (labelled(y=[0] * 6, x=range(7)), {}, "evenly spaced"),
        (labelled(lat=np.arange(88, 94), lon=range(7)), {}, "between -90 and 90"),
        (np.ones((6, 7)), {}, "constant"),
        (np.full((6, 7), np.nan), {}, "Too few"),
        (np.where(VALUES > 1, np.inf, VALUES), {}, "infinite"),
        (np.ones((2, 2, 2, 2)), {}, "1 to 3 dimensions"),
        (VALUES.astype(str), {}, "real numbers"),
        (pd.DataFrame(VALUES), {}, "MaternField"),
        (VALUES, {"covariates": {"c": np.ones(5)}}, "does not line up"),
        (
            VALUES,
            {"covariates": {"a": VALUES**2, "b": 2 * VALUES**2}, "likelihood": "plain"},
            "collinear",
        ),
        (VALUES, {"covariates": {"a": VALUES}}, "exactly"),
        (VALUES, {"covariates": [VALUES]}, "dict"),
        (VALUES, {"spacing": (1, -1)}, "positive"),
        (VALUES, {"spacing": {"time": 1}}, "axes are"),
        (VALUES, {"trend": "quadratic"}, "trend must be"),
        (VALUES, {"likelihood": "exact"}, "published"),
        (VALUES, {"covariance": "SAR"}, "covariance must be"),
        (VALUES, {"covariance": bs.ARMA()}, "one axis"),
        (VALUES, {"covariance": bs.SAR(), "likelihood": "tiles"}, "need a Matern"),
        (VALUES, {"covariance": bs.SAR(), "priors": {"c": 0.3}}, "within"),
        (VALUES, {"covariance": bs.SAR(), "priors": {"sill": 1}}, "'c', 'variance'"),
        (VALUES, {"covariance": bs.SpectralDensity(lambda w, a: a * w, {"a": (1, 2)})}, "vector"),
        (VALUES.ravel(), {"covariance": bs.Matern(anisotropic=True)}, "two axes"),
    ],
)
def test_bad_input_is_refused_at_once(grid, settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        matern_grid(grid, **settings)
