"""The step that a person would name, and which step each time is at."""

import datetime

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayesspec.data.calendar import Calendar
from bayesspec.data.times import TimeAxis

STEPS = np.array([0, 1, 2, 5, 6, 7, 9, 10, 11, 12, 40])
MONTHS = pd.date_range("2001-01-01", periods=42, freq="MS")
ZONES = [None, "UTC", "Europe/Berlin", "America/St_Johns", dateutil.tz.gettz("Australia/Sydney")]


def dates(freq, start="2001-03-20", **options):
    return pd.date_range(start, periods=41, freq=freq, **options)


def cf_dates(freq, calendar):
    return xr.date_range("0850-01-01", periods=41, freq=freq, calendar=calendar, use_cftime=True)


def found(times, series=None):
    calendar = Calendar.find(pd.Series(times), "t", series)
    return calendar, lambda new: calendar.whole_positions(calendar.axis.values(new))


@pytest.mark.parametrize(
    ("every", "name"),
    [
        (dates("YS"), "1 year"),
        (dates("YS", "1400").shift(181, "D"), "1 year"),
        (dates("ME"), "1 month"),
        (MONTHS[:-1] + (MONTHS[1:] - MONTHS[:-1]) / 2, "1 month"),
        ((MONTHS[:-1] + (MONTHS[1:] - MONTHS[:-1]) / 2).normalize(), "1 month"),
        (MONTHS[:-1] + pd.Timedelta(days=27), "1 month"),
        (dates("MS", tz="Europe/Paris").tz_convert("UTC"), "1 month"),
        (dates("BME"), "1 month"),
        (dates("28D"), "28 days"),
        (dates("30D"), "30 days"),
        (dates("W"), "7 days"),
        (dates("D", tz="Europe/Paris"), "1 day"),
        (dates("D", tz="UTC").tz_convert("Europe/Paris"), "1 day"),
        (dates("D", tz="Europe/Paris").map(pd.Timestamp.isoformat), "1 day"),
        (dates("D").date, "1 day"),
        (dates("6h").tz_localize("Europe/Paris"), "6 hours"),
        (dates("h", "2001-10-27 20:00", tz="Europe/Paris"), "1 hour"),
        (dates("15min").astype("timestamp[us][pyarrow]"), "15 minutes"),
        (dates("100ms"), "100 milliseconds"),
        (pd.period_range("2001Q1", periods=41, freq="Q"), "3 months"),
        (pd.CategoricalIndex(pd.period_range("2001", periods=41, freq="W")), "7 days"),
        (pd.timedelta_range(0, periods=41, freq="2h"), "2 hours"),
        (cf_dates("MS", "360_day"), "1 month"),
        (cf_dates("ME", "noleap"), "1 month"),
        (cf_dates("D", "noleap"), "1 day"),
        (np.float32(2000 + np.arange(41) / 12), "1/12"),
        (np.round(2000 + (np.arange(41) + 0.5) / 12, 2), "1/12"),
        ((MONTHS.year + (MONTHS.day_of_year - 1) / 365)[:-1], "1/12"),
        (1990 + 5 * np.arange(41), "5"),
    ],
)
def test_the_step_has_the_name_that_a_person_would_give_it(every, name):
    calendar, steps = found(every[STEPS])
    assert str(calendar) == name
    assert_array_equal(steps(every), np.arange(41))


@settings(max_examples=150)
@given(
    st.sampled_from([("h", 1 / 24), ("D", 1), ("7D", 7), ("MS", 30), ("YS", 365)]),
    st.sampled_from(ZONES),
    st.sampled_from([1e-4, 1e-3, 0.02, 0.1]),
    st.booleans(),
    st.integers(1, 6),
    st.integers(0, 2**32),
)
def test_jitter_moves_no_reading_to_another_step(step, zone, jitter, named, stations, seed):
    rng, (freq, days) = np.random.default_rng(seed), step
    every = dates(freq, tz=zone)
    station, steps = np.nonzero(rng.random((stations, 41)) < 0.8)
    late = pd.to_timedelta(jitter * days * rng.uniform(-1, 1, len(steps)), "D").round("ms")
    calendar, steps_of = found(every[steps] + late, station if named else None)
    assert str(calendar) == str(found(every)[0])
    assert_array_equal(steps_of(every[steps] + late), steps - steps.min())
    assert_array_equal(steps_of(every), np.arange(41) - steps.min())


@settings(max_examples=100)
@given(st.sets(st.integers(0, 60), min_size=2), st.floats(0.01, 100), st.floats(-1e4, 1e4))
def test_exact_times_of_one_series_keep_their_order_and_their_gaps(steps, size, origin):
    steps = np.array(sorted(steps)) - min(steps)
    times = origin + size * steps
    calendar, steps_of = found(times, np.zeros(len(times)))
    assert (np.diff(steps_of(times)) >= 1).all()
    np.testing.assert_allclose(
        steps_of(times) * calendar.step, size * steps, atol=calendar.step / 2
    )


@pytest.mark.parametrize(
    ("times", "name"),
    [
        ([1990, 2001, 2010], "1"),
        ([0, 1, 10, 11, 20, 21], "1"),
        (pd.bdate_range("2020", periods=60), "1 day"),
        (pd.bdate_range("2020", periods=60, freq="C", weekmask="Mon Thu"), "1 day"),
    ],
)
def test_honest_gaps_are_not_jitter(times, name):
    assert str(found(times)[0]) == name


def test_a_station_that_is_read_again_within_hours_sets_the_step():
    times = (dates("D").to_numpy()[:5, None] + np.arange(3) * np.timedelta64(1, "h")).ravel()
    assert str(found(times, np.zeros(15))[0]) == "1 hour"
    assert str(found(times, np.arange(15))[0]) == "1 day"


def test_three_uneven_surveys_with_jitter_are_not_made_even():
    seconds = np.repeat([0, 10, 23], 50) * 86400 + np.random.default_rng(0).integers(0, 50, 150)
    times = pd.Timestamp("2020") + pd.to_timedelta(seconds, "s")
    calendar, steps = found(times)
    assert np.unique(steps(times)) * calendar.length == pytest.approx([0, 10, 23], abs=0.01)


ANY_TIME = st.one_of(
    st.none(),
    st.floats(),
    st.integers(-(2**70), 2**70),
    st.text(max_size=6),
    st.dates(),
    st.times(),
    st.datetimes(timezones=st.none() | st.timezones()),
    st.datetimes().map(datetime.datetime.isoformat),
    st.timedeltas(),
    st.dates(datetime.date(1700, 1, 1)).map(lambda date: pd.Period(date, "M")),
    st.sampled_from([*cf_dates("ME", "360_day")[:3], *cf_dates("D", "noleap")[:3], pd.NaT, True]),
)
COLUMNS = st.one_of(
    st.lists(ANY_TIME, max_size=5),
    *(st.lists(kind, max_size=8) for kind in ANY_TIME.element_strategies),
)


@settings(max_examples=400)
@given(COLUMNS)
def test_any_column_gives_times_in_order_or_a_value_error(entries):
    column = pd.Series(entries, dtype=object).dropna()
    try:
        values = TimeAxis.learn(column).values(column)
        calendar = Calendar.find(column, "t")
    except ValueError:
        return
    if len({type(entry) for entry in column}) == 1 and not isinstance(column.iloc[0], str):
        order = np.argsort(column.to_numpy())
        assert (values[order][1:] >= values[order][:-1]).all()
    if calendar is not None:
        steps = calendar.whole_positions(np.sort(values))
        assert str(calendar)
        assert steps[0] == 0
        assert (steps == np.round(steps)).all()
        assert (np.diff(steps) >= 0).all()
