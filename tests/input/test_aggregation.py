"""A total or an extreme of an incomplete period is no value of that period."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs
from bayesspec.models.base import source_of
from tests.input.samples import panel, station_panel

DAYS = pd.date_range("2019-01-01", "2020-12-31")


def totals(table, period="M", rule="sum", **options):
    model = station_panel(table, period=period, aggregate={"z": rule}, **options)
    return source_of(model).table.set_index(["st", "t"])["z"].sort_index()


def incomplete(count):
    return pytest.warns(bs.BayesspecWarning, match=f"Left out {count} of .* incomplete.*min_share")


@pytest.mark.parametrize(
    ("times", "period", "counts"),
    [
        (DAYS, "M", {28, 29, 30, 31}),
        (DAYS + pd.to_timedelta(np.arange(731) % 7 - 3, "s"), "M", {28, 29, 30, 31}),
        (DAYS.tz_localize("Europe/Berlin") + pd.Timedelta("9h"), "Q", {90, 91, 92}),
        (pd.date_range("2019-01-04", "2019-12-31", freq="7D"), "M", {4, 5}),
        (pd.date_range("2000", periods=60, freq="ME"), "Y", {12}),
        (pd.date_range("2021-10-28", periods=145, freq="h", tz="Europe/Berlin"), "D", {24, 25}),
        (pd.date_range("2021-10-31", periods=36, freq="10min", tz="Europe/Berlin"), "h", {6}),
        (xr.date_range("2001", periods=180, calendar="360_day", use_cftime=True), "M", {30}),
        (np.arange(100) / 10, 2, {20}),
    ],
)
def test_whole_periods_are_all_kept(times, period, counts):
    table = panel(times, 3)
    found = totals(table.assign(z=1 + 1e-6 * table.c), period)
    assert set(found.round()) == counts
    assert found.sum() == pytest.approx(len(table))


def test_short_periods_are_left_out_whether_rows_are_absent_or_missing():
    table = panel(DAYS, 3)
    gone = (table.st == "a") & (table.t.dt.year == 2020) & (table.t.dt.day <= table.t.dt.month)
    whole = totals(table)
    expected = whole.drop([("a", month) for month in pd.date_range("2020", periods=12, freq="MS")])
    with incomplete(12):
        pd.testing.assert_series_equal(totals(table[~gone]), expected)
    with incomplete(12), pytest.warns(bs.BayesspecWarning, match="Dropped"):
        pd.testing.assert_series_equal(totals(table.assign(z=table.z.mask(gone))), expected)
    with incomplete(6):
        assert len(totals(table[~gone], rule="max")) == len(whole) - 6
    with incomplete(3):
        assert len(totals(table[~gone], rule="mean", min_share=0.69)) == len(whole) - 3
    assert len(totals(table[~gone], min_share=0)) == len(whole)
    assert len(totals(table[~gone], rule="mean")) == len(whole)


def test_the_first_and_last_periods_and_covariates_count_too():
    table = panel(DAYS[10:-10], 3)
    with incomplete(6):
        assert len(totals(table)) == 3 * 22
    with incomplete(6):
        station_panel(table, period="M", covariates=["c"], aggregate={"c": "sum"})


def test_a_station_that_reports_less_often_is_complete_at_its_own_rate():
    table = panel(pd.date_range("2020", periods=240, freq="h"), 3)
    assert len(totals(table[(table.st != "a") | (table.t.dt.hour % 6 == 0)], "D")) == 30


def test_where_most_periods_are_short_a_sum_needs_min_share():
    table = panel(pd.bdate_range("2020-01-06", periods=100), 3).drop([0, 1])
    with pytest.raises(ValueError, match=r"typical sum of 'z' has 71%.*min_share"):
        totals(table, "W")
    with incomplete(1):
        assert len(totals(table, "W", min_share=0.7)) == 59


def test_refits_keep_every_whole_period():
    with incomplete(6):
        model = station_panel(panel(DAYS[10:-10], 3), period="M", aggregate={"z": "sum"})
    assert bs.cross_validate(model, folds=2).scores["count"].item() == 66


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": "M", "min_share": 80}, "between 0 and 1"),
        ({"min_share": 0.5}, "needs a period"),
        ({"period": "Y", "min_share": 1}, "No period has"),
    ],
)
def test_bad_shares(options, words):
    with pytest.raises(ValueError, match=words):
        station_panel(panel(DAYS[:200]), **options)
