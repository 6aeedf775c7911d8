"""Every model reads times alike, and gives them back as they came."""

from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs
from tests.input.samples import XY, assert_same_fit, panel, quiet, series, sites, station_panel
from tests.one_matern import matern_field, matern_grid

DAYS = pd.date_range("2021-03-01", periods=40)
MONTHS = pd.date_range("2018-01-01", periods=41, freq="MS")
SECONDS = pd.to_timedelta(np.random.default_rng(0).integers(-30, 30, 200), "s")
AXES = {
    "zone": (DAYS.tz_localize("Europe/Berlin"), "1 day"),
    "dateutil": (DAYS.tz_localize(dateutil.tz.gettz("America/New_York")), "1 day"),
    "offset": (DAYS.tz_localize(dateutil.tz.tzoffset("IST", 19800)), "1 day"),
    "hours": (pd.date_range("2021-10-30", periods=40, freq="h", tz="Europe/Berlin"), "1 hour"),
    "jitter": (DAYS + SECONDS[:40], "1 day"),
    "mid-month": (MONTHS[:-1] + (MONTHS[1:] - MONTHS[:-1]) / 2, "1 month"),
    "periods": (pd.period_range("2000Q1", periods=40, freq="Q"), "3 months"),
    "dates": (pd.Index(DAYS.date), "1 day"),
    "text": (pd.Index(DAYS.strftime("%Y-%m-%d")), "1 day"),
    "durations": (pd.timedelta_range(0, periods=40, freq="30min"), "30 minutes"),
    "decimal years": (pd.Index(np.round(2000 + np.arange(40) / 12, 3)), "1/12"),
    "cftime": (
        xr.date_range("0900", periods=40, freq="MS", calendar="360_day", use_cftime=True),
        "1 month",
    ),
}
each_axis = pytest.mark.parametrize(("times", "step"), AXES.values(), ids=AXES)


def surveys(times):
    table = sites(240).assign(t=times[np.arange(240) % 8])
    return table, bs.WaveletSpaceTime(table, "z", XY, "t", priors={"persistence": 0.8})


@each_axis
def test_every_model_names_the_same_step(times, step):
    times = times.rename("t")
    assert f"time step {step}>" in repr(station_panel(panel(times)))
    assert f"steps of {step}>" in repr(surveys(times)[1])
    assert f"steps of {step}:" in repr(matern_grid(series(times)))
    wide = pd.DataFrame({name: series(times, seed) for seed, name in enumerate("abc")})
    assert repr(bs.SeriesClusters(wide)).endswith(f"3 series of length 40, time step {step}>")


@each_axis
def test_a_panel_fits_and_forecasts_as_with_numbered_times(times, step, tmp_path):
    found = []
    for table in (panel(times), panel(range(40))):
        late = table.index % 40 >= 37
        station_panel(table[~late]).map().save(tmp_path / "fit.nc")
        found.append(bs.load(tmp_path / "fit.nc").predict(table[late]))
    np.testing.assert_allclose(found[0]["mean"], found[1]["mean"], rtol=1e-6)
    assert list(found[0]["t"].to_numpy()[:3]) == list(times[37:])


@each_axis
def test_surveys_fit_and_forecast_as_with_numbered_times(times, step):
    found = [
        model.map().predict(table[:5].assign(t=t[np.full(5, 9)]))["mean"]
        for t in (times, pd.RangeIndex(40))
        for table, model in [surveys(t)]
    ]
    np.testing.assert_allclose(*found, rtol=1e-6)


@each_axis
def test_a_filled_series_lines_up_with_the_one_given(times, step, tmp_path):
    gappy = series(times.rename("t")).mask(np.arange(40) == 30)
    model = bs.LatticeField(gappy[:36], covariance=bs.ARMA(1, 0))
    model.map().save(tmp_path / "fit.nc")
    fit = bs.load(tmp_path / "fit.nc")
    filled = fit.predict()["mean"].to_series()
    assert filled.index.tolist() == times[:36].tolist()
    assert gappy.fillna(filled).notna().all()

    numbered = bs.LatticeField(gappy[:36].to_numpy(), covariance=bs.ARMA(1, 0)).map()
    expected = numbered.predict(np.arange(28, 40))["mean"]
    for new in (times[28:], xr.Dataset(coords={"t": times[28:].rename("t")})):
        np.testing.assert_allclose(fit.predict(new)["mean"], expected, rtol=1e-6)
    assert fit.plot_map().lines
    assert fit.check().worst["t"].iloc[0] in times.tolist()
    held = bs.cross_validate(model, "forward", 2).predictions
    assert held["t"].tolist() == times[:36].delete(30)[18:].tolist()


@each_axis
def test_asynchronous_series_keep_their_times(times, step):
    fit = bs.AsyncRegression(series(times), series(times, seed=1)).classical()
    assert len(fit.residuals) == 40
    assert getattr(fit.residuals.index, "tz", None) is None or (
        fit.residuals.index.tz_localize(None).equals(times.tz_localize(None))
    )
    assert fit.plot_series().lines


def test_a_descending_zoned_axis_of_a_cube():
    times = DAYS[::-1].tz_localize("Europe/Berlin").rename("time")
    values = series(times).to_numpy()[:, None] + np.random.default_rng(0).normal(0, 0.1, (40, 6))
    cube = xr.DataArray(values, {"time": times, "x": np.arange(6.0)})
    with quiet():
        fit = matern_grid(cube).map()
    xr.testing.assert_allclose(fit.predict(cube), fit.predict())
    assert fit.predict().indexes["time"].equals(times)
    with pytest.raises(ValueError, match="has no time zone"):
        fit.predict({"time": times.tz_convert(None), "x": 0.0})


def test_each_stations_own_jitter_changes_neither_the_fit_nor_the_seasons():
    table = panel(DAYS)
    options = {"seasons": "auto", "covariates": ["c"]}
    jittered = table.assign(t=table.t + SECONDS)
    assert_same_fit(station_panel(jittered, **options), station_panel(table, **options))
    weekly = [station_panel(t, period="W") for t in (jittered, table)]
    assert_same_fit(*weekly)


def test_times_that_are_moved_far_or_keep_no_step_are_announced():
    rng, table = np.random.default_rng(0), panel(DAYS)
    hours = pd.to_timedelta(rng.uniform(0, 1, len(table)), "h").round("s")
    with pytest.warns(bs.BayesspecWarning, match="steps of 1 day, which moves some by"):
        assert "time step 1 day" in repr(station_panel(table.assign(t=table.t + 6 * hours)))
    with pytest.warns(bs.BayesspecWarning, match="no regular step.*per 1 day"):
        assert "time step 1 day" in repr(station_panel(table.assign(t=table.t + 24 * hours)))


def test_a_reading_that_was_sent_again_keeps_the_daily_step():
    table = panel(DAYS)
    again = table[5:6].assign(t=DAYS[5] + pd.Timedelta("20s"), z=21.0)
    model = station_panel(pd.concat([table, again]))
    assert "201 observations" in repr(model)
    assert "time step 1 day" in repr(model)
    assert np.isfinite(model.map().summary()).all().all()


def test_a_released_fit_of_falling_month_ends_predicts_as_it_did():
    fit = bs.load(Path(__file__).parents[1] / "fixtures" / "lattice-months-v2.nc")
    days = pd.to_datetime(["2001-01-21", "2001-06-20", "2004-04-20", "2004-07-21"])
    expected = [0.025144978, 1.067725878, 0.718849634, 0.772214325]
    np.testing.assert_allclose(fit.predict({"t": days})["mean"], expected, atol=1e-6)
    assert "t in steps of 1 month" in repr(fit)


def test_dates_written_as_numbers_are_dates_in_every_model():
    def models(times):
        yield station_panel(panel(times))
        yield surveys(times)[1]
        yield matern_field(panel(times), "z", ("x", "y"), time="t")
        yield matern_grid(series(times.rename("t")))
        yield bs.SeriesClusters([series(times), series(times, seed=1).rename("w")])
        yield bs.AsyncRegression(series(times), series(times, seed=1), season=True)

    for dates, form in ((DAYS, "%Y%m%d"), (MONTHS.normalize().to_period().to_timestamp(), "%Y%m")):
        with quiet():
            found = list(map(repr, models(dates.strftime(form).astype(int))))
        assert found == list(map(repr, models(dates)))
    numbered = series(DAYS.strftime("%Y%m%d").astype(int).rename("t"))
    with quiet():
        fit = bs.LatticeField(numbered[:36], covariance=bs.ARMA(1, 0)).map()
    assert fit.predict().indexes["t"].equals(numbered.index[:36])
    later = (fit.predict({"t": times[-2:]})["mean"] for times in (numbered.index, DAYS))
    np.testing.assert_array_equal(*later)


def test_seconds_since_1970_with_jitter_are_daily():
    table = panel(1.6e9 + 86400 * np.arange(40))
    assert "time step 86400" in repr(
        station_panel(table.assign(t=table.t + SECONDS.total_seconds()))
    )
