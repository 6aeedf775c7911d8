"""A test for each kind of input that docs/methods/input.md lists."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from tests import reference
from tests.one_matern import matern_field
from tests.reference import assert_near


def field(data, coords=("x", "y"), **options):
    return matern_field(data, "z", coords, **{"covariates": ["c"], **options})


@pytest.mark.parametrize("pattern", ["repeated", "few sites", "collinear", "grid"])
def test_awkward_sites_fit_in_any_order(pattern):
    rng = np.random.default_rng(0)
    sites = {
        "repeated": np.repeat(rng.random((200, 2)), 3, axis=0),
        "few sites": np.repeat(rng.random((4, 2)), 150, axis=0),
        "collinear": rng.random((600, 1)) * [1, 2],
        "grid": np.column_stack(divmod(np.arange(600), 25)) / 25,
    }[pattern]
    data = reference.survey(600, seed=1, sites=sites)
    fit, shuffled = field(data).map(), field(data.sample(frac=1, random_state=0)).map()
    assert fit.summary()["estimate"]["nugget"] == pytest.approx(0.1, rel=0.3)
    pd.testing.assert_frame_equal(fit.summary(), shuffled.summary(), check_exact=True)
    xr.testing.assert_identical(fit.predict(data[:5]), shuffled.predict(data[:5]))
    assert np.isfinite(fit.check().table["p_value"]).all()


@pytest.mark.parametrize("kind", ["nan", "na", "masked"])
def test_missing_values_are_dropped_and_counted(table, mode_fit, kind):
    data = pd.concat([table, table[:3] + 50], ignore_index=True)
    data = data.astype("Float64") if kind == "na" else data
    for row, column in zip(data.index[-3:], ["z", "x", "c"], strict=True):
        data.loc[row, column] = pd.NA if kind == "na" else np.nan
    if kind == "masked":
        data = {
            name: np.ma.masked_equal(column.fillna(-999), -999) for name, column in data.items()
        }
    with pytest.warns(bs.BayesspecWarning, match="Dropped 3 of 703 rows"):
        fit = field(data).map()
    pd.testing.assert_frame_equal(fit.summary(), mode_fit.summary())
    assert "3 dropped" in repr(fit)


@pytest.mark.parametrize(("length", "unit"), [(1e3, 1e-8), (1e-4, 1e9)])
def test_units_and_offsets_change_no_conclusion(table, mode_fit, length, unit):
    data = table.assign(x=(table.x + 5e5) * length, y=(table.y - 4e6) * length)
    data = data.assign(z=(table.z + 1e6) * unit, c=table.c * 1e5 + 1e9)
    fit = field(data).map()
    rows, factors = (
        ["sill", "range", "nu", "nugget", "beta[c]"],
        [unit**2, length, 1, unit**2, unit / 1e5],
    )
    assert_allclose(
        fit.summary().loc[rows].div(factors, axis=0), mode_fit.summary().loc[rows], rtol=1e-3
    )
    assert_allclose(
        fit.predict(data[:9])["mean"] / unit - 1e6, mode_fit.predict(table[:9])["mean"], atol=1e-3
    )


def test_integer_float32_and_read_only_columns(table):
    whole = (table * 1000).round()
    columns = {"x": whole.x.to_numpy(np.int32), "y": whole.y.to_numpy(np.uint16)}
    columns |= {"z": whole.z.to_numpy(np.float32), "c": whole.c.to_numpy(np.int64)}
    for column in columns.values():
        column.flags.writeable = False
    data = pd.DataFrame(columns, copy=False)
    before = data.copy()
    pd.testing.assert_frame_equal(field(data).map().summary(), field(whole).map().summary())
    pd.testing.assert_frame_equal(data, before)


def test_longitude_conventions_and_the_date_line(table):
    data = table.assign(lon=4 * table.x - 2, lat=table.y + 75)
    greenwich = field(data, ("lon", "lat")).map()
    for lon in (data.lon % 360, data.lon + 180, data.lon % 360 - 180):
        moved = field(data.assign(lon=lon), ("lat", "lon")).map()
        assert_allclose(moved.summary(), greenwich.summary(), rtol=1e-4)
    assert_near(greenwich, {"range": 0.2 * 111})


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (
            lambda d: d.assign(lon=d.x, lat=d.y + 90),
            {"coords": ("lon", "lat")},
            "latitude.*swapped",
        ),
        (lambda d: d.assign(z=2.5), {}, "'z' is constant"),
        (lambda d: d[:5], {}, "Too few points: 5"),
        (lambda d: d[:0], {}, "Too few points: 0"),
        (lambda d: d.assign(x=1, y=1), {}, "Too few distinct sites"),
        (lambda d: d.assign(z=d.z - 3), {"transform": "log"}, "needs positive values"),
        (lambda d: d.assign(z=d.z - 3), {"transform": "sqrt"}, "needs non-negative values"),
        (
            lambda d: d.assign(e=2 * d.c + 1),
            {"covariates": ["c", "e"], "varying": ["sill"]},
            "'e' is collinear with 'c'",
        ),
        (lambda d: d.assign(c=1.0), {}, "'c' is constant"),
        (lambda d: d.assign(c=d.z), {}, "reproduce 'z' exactly"),
        (lambda d: d.assign(c=d.c.astype(str)), {}, "too many to dummy-code"),
        (lambda d: d.drop(columns="y"), {}, "'y' is missing from data"),
        (lambda d: d.assign(z=d.z.where(d.index != 4, np.inf)), {}, "'z' has 1 infinite"),
        (lambda d: d.assign(x="east"), {}, "'x' must be numeric"),
        (lambda d: d.assign(z=np.nan), {}, "Every row has a missing value"),
        (lambda d: d, {"transform": "exp"}, "Choose from"),
        (lambda d: d, {"likelihood": "fast"}, "Choose from"),
        (
            lambda d: pd.concat([d.assign(x=d.x + k) for k in range(5)]),
            {"likelihood": "exact"},
            "at most 3,000",
        ),
    ],
)
def test_bad_input_is_refused_at_construction(table, change, options, words):
    with pytest.raises(ValueError, match=words):
        field(change(table), **options)


def test_sd_is_finite_and_grows_away_from_the_data(table, sampled_fit):
    edge = table.loc[table.x.idxmax()]
    new = pd.DataFrame({"x": edge.x + np.array([0, 0.05, 0.2, 1, 1e12]), "y": edge.y, "c": 0})
    sd = sampled_fit.predict(new, noise=False)["sd"].to_numpy()
    assert np.isfinite(sd).all() and sd[0] > 0
    assert (np.diff(sd[:4]) > 0).all() and sd[4] == pytest.approx(sd[3], rel=0.01)


def test_batches_change_no_prediction(sampled_fit):
    new = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 3)), columns=["x", "y", "c"])
    whole = sampled_fit.predict(new)
    for rows in ([1400], [7, 1200, 3]):
        xr.testing.assert_allclose(
            sampled_fit.predict(new.iloc[rows]), whole.isel(site=rows), rtol=1e-10
        )


def test_incomplete_and_empty_targets(table, mode_fit):
    new = table[:3].assign(c=[0, np.nan, 0])
    with pytest.warns(bs.BayesspecWarning, match="1 targets have missing values in 'c'"):
        found = mode_fit.predict(new, draws=2)
    assert np.isnan(found["draws"]).all("draw").values.tolist() == [False, True, False]
    assert mode_fit.predict(table[:0], draws=2)["draws"].shape == (2, 0)
    with pytest.raises(ValueError, match="'c' is missing from new"):
        mode_fit.predict(table[["x", "y"]])


@pytest.mark.parametrize("dims", [("x", "y"), ("y", "x")])
def test_descending_and_swapped_grids_line_up(mode_fit, dims):
    axes = {"x": np.linspace(0, 1, 4), "y": np.linspace(1, 0, 3)}
    c = xr.DataArray(np.arange(12.0).reshape(4, 3), axes, name="c").transpose(*dims)
    for grid in (c, c.to_dataset()):
        found = mode_fit.predict(grid, draws=2)
        assert found["mean"].dims == dims and found["draws"].dims == ("draw", *dims)
        cells = found["mean"].to_dataframe().join(c.to_dataframe()).reset_index()
        assert_allclose(cells["mean"], mode_fit.predict(cells)["mean"])


def test_many_sites_never_make_a_square_array():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((20_000, 3)), columns=["x", "y", "c"])
    data["z"] = np.sin(9 * data.x) + np.abs(data.y - 0.5) + rng.normal(size=len(data))
    tracemalloc.start()
    found = field(data).map().predict(data, draws=1)
    optimum = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert optimum < 0.1 * 8 * len(data) ** 2
    assert np.isfinite(found["draws"]).all()


def test_an_estimate_that_runs_to_its_bound_warns():
    data = reference.survey(300, seed=0, nugget=1e-9, nu=0.5)
    with pytest.warns(bs.BayesspecWarning, match="on a bound|did not converge"):
        field(data.assign(z=np.sin(5 * data.x) + data.y)).map(flat=True)


def test_divergences_and_unmixed_chains_warn(table):
    with pytest.warns(bs.BayesspecWarning) as caught:
        fit = field(table).sample(draws=40, tune=60, seed=0, target_accept=0.02)
    text = " ".join(str(warning.message) for warning in caught)
    assert "divergences" in text and "R-hat" in text and "ESS" in text
    assert len(fit.warnings) == 3
