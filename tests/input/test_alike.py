"""The same input, or the same mistake, meets the same answer in every model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data import scales
from tests.input.samples import XY, panel, series, sites, station_panel
from tests.one_matern import matern_field, matern_grid

DAYS = pd.date_range("2021-03-01", periods=40)


def three_series(times):
    return {name: series(times, seed) for seed, name in enumerate("abc")}


def test_a_dataset_along_one_axis_keeps_its_coordinates():
    table = sites(60)
    dataset = table.to_xarray().set_coords(list(XY)).assign_coords(scalar=1)
    first, second = (matern_field(data, "z", XY).map().summary() for data in (table, dataset))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    "build",
    [
        lambda table: matern_field(table, "z", XY, time="t"),
        lambda table: bs.WaveletSpaceTime(table, "z", XY, "t"),
        station_panel,
    ],
)
def test_a_blank_time_is_named(build):
    table = panel(pd.Index(DAYS.strftime("%Y-%m-%d")))
    table.loc[7, "t"] = ""
    with pytest.raises(ValueError, match="'t' is blank in row 7"):
        build(table)


def test_series_warn_of_dates_as_numbers_and_of_uneven_times():
    with pytest.warns(bs.BayesspecWarning, match="were read as dates"):
        bs.SeriesClusters(three_series(pd.Index(DAYS.strftime("%Y%m%d").astype(int))))
    hours = pd.to_timedelta(np.random.default_rng(0).uniform(-3, 3, 40), "h")
    with pytest.warns(bs.BayesspecWarning, match="are uneven"):
        bs.SeriesClusters(three_series(DAYS + hours))


@pytest.mark.parametrize(
    "build",
    [
        lambda switch: station_panel(panel(DAYS), drift=switch),
        lambda switch: bs.WaveletField(sites(200), "z", XY, local_scale=switch),
        lambda switch: bs.SeriesClusters(three_series(DAYS), shape_only=switch),
        lambda switch: bs.AsyncRegression(series(DAYS), series(DAYS, 1), drift=switch),
        lambda switch: bs.AsyncRegression(series(DAYS), series(DAYS, 1), autocorrelated=switch),
    ],
)
def test_a_switch_takes_numpys_booleans_and_no_words(build):
    assert repr(build(np.True_)) == repr(build(True))
    with pytest.raises(ValueError, match="True, False or None"):
        build("no")


def test_text_in_a_series_is_named():
    values = series(DAYS).astype(object)
    values.iloc[3] = "n/a"
    with pytest.raises(ValueError, match="must be numeric, but holds 'n/a'"):
        matern_grid(values)


def test_a_rule_to_aggregate_needs_its_column():
    with pytest.raises(TypeError, match=r"must be a dict, such as \{'z': 'max'\}"):
        station_panel(panel(DAYS), period="W", aggregate="max")


def test_idle_knots_are_announced(recwarn):
    matern_field(sites(300), "z", XY).classical(frequencies=30, mesh=3, knots=3)
    assert any("knots has no effect" in str(found.message) for found in recwarn)


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-3, 1e3), st.floats(1e-4, 1e3), st.sampled_from([None, "log", "sqrt"]))
def test_a_known_error_goes_to_the_models_scale_and_back(value, sd, transform):
    values = np.array([value])
    variance = scales.forward_variance(values, np.array([sd]), transform)
    assert scales.backward_sd(values, variance, transform) == pytest.approx(sd)
