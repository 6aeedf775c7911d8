"""The files and the spellings of geostatistics and of agencies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data.spellings import degrees
from bayesspec.data.tables import numbers
from bayesspec.data.times import TimeAxis
from tests.one_matern import matern_field

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
VALUES = np.random.default_rng(0).uniform(1, 100, (12, 3)).round(2)


@pytest.fixture
def table(tmp_path):
    def read(text, name="a.dat", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return bs.read_table(tmp_path / name, **options)

    return read


def body(separator):
    return "".join(separator.join(f"{value:8.2f}" for value in row) + "\n" for row in VALUES)


@pytest.mark.parametrize("count", ["3", " 3  4 3 1"])
@pytest.mark.parametrize("separator", [" ", "\t"])
def test_gslib(table, count, separator):
    found = table(f"A survey, 1998\n{count}\nEast m\nNorth m\nZinc, in ppm\n{body(separator)}")
    assert list(found) == ["east_m", "north_m", "zinc,_in_ppm"]
    np.testing.assert_array_equal(found, VALUES)


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_xyz_without_a_header(table, separator):
    found = table(body(separator), "soundings.XYZ")
    pd.testing.assert_frame_equal(found, pd.DataFrame(VALUES, columns=list("xyz")))


@pytest.mark.parametrize(
    "head",
    [
        "# USGS\n#\nlon\tlat\tflow\n16n\t16n\t14n\n",
        "lon\tlat\tflow\ndegrees_east\tdegrees_north\tm3 s-1\n",
        "/* DATA DESCRIPTION:\nSize:\t36 data points\n*/\nlon\tlat\tflow\n",
    ],
)
def test_an_agencys_table_reads_or_names_the_option(table, head):
    try:
        found = table(head + body("\t"))
    except ValueError as error:
        assert "header" in str(error)
        found = table(head + body("\t"), header=head[: head.index("lon")].count("\n") + 1)
    pd.testing.assert_frame_equal(found, pd.DataFrame(VALUES, columns=["lon", "lat", "flow"]))


@given(
    st.integers(0, 179),
    st.integers(0, 59),
    st.integers(0, 599),
    st.sampled_from("NSEW"),
    st.sampled_from(
        ["{}°{}'{}\"{}", "{}° {}\u2032 {}\u2033 {}", "{3} {0} {1} {2}", "{}:{}:{}{}", "{}d{}m{}s{}"]
    ),
)
def test_degrees_minutes_and_seconds(whole, minutes, tenths, side, form):
    angle = (whole + minutes / 60 + tenths / 36000) * (-1 if side in "SW" else 1)
    assert degrees(form.format(whole, minutes, tenths / 10, side)) == pytest.approx(angle)


def test_angles_in_a_file_and_in_a_frame(table):
    cells, expected = (
        ["40°15'N", "0°30.6'S", "-0°30'", "12.5W", "7.25"],
        [40.25, -0.51, -0.5, -12.5, 7.25],
    )
    assert table(
        "lat,z\n" + "".join(f"{cell},1\n" for cell in cells)
    ).lat.tolist() == pytest.approx(expected)
    assert table("lat,z\n40 15 00,1\n-0:30:36,2\n40N,3\n").lat.tolist() == [40.25, -0.51, 40]
    assert numbers(pd.Series(cells)) == pytest.approx(expected)
    assert [degrees(cell) for cell in ("33N", "20°C", "12:30", "40°75'N", "N40°S")] == [None] * 5


@pytest.mark.parametrize(
    ("name", "given", "dates"),
    [
        ("t", [20240131, 20240201], ["2024-01-31", "2024-02-01"]),
        ("t", [165912, 166001], ["1659-12-01", "1660-01-01"]),
        ("t", [2023365, 2024060], ["2023-12-31", "2024-02-29"]),
        ("t", [202401312330, 202402010000], ["2024-01-31T23:30", "2024-02-01"]),
        ("SampleDate", [45322, 45323.5], ["2024-01-31", "2024-02-01T12"]),
    ],
)
def test_dates_saved_as_numbers(table, name, given, dates):
    column, dates = pd.Series(given, name=name), np.array(dates, "M8[s]")
    axis = TimeAxis.learn(column)
    for times in (column, dates):
        np.testing.assert_allclose(axis.values(times), dates.astype(float) / 86400)
    assert axis.restored(axis.storable(column)).tolist() == given
    found = table("date,z\n" + "".join(f"{own},1\n" for own in given))
    np.testing.assert_array_equal(found.date, dates)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([*range(20240220, 20240231)], "20240230 is not one"),
        ([202352, 202401], "%Y%m"),
        ([19000, 19001], "origin"),
        ([2020 + k // 12 + (k % 12 + 1) / 100 for k in range(30)], "a year and a month"),
    ],
)
def test_numbers_that_are_nearly_dates_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        TimeAxis.learn(pd.Series(given, name="date"))


def test_dates_before_1678():
    days = np.array(["1659-01", "1659-02"], "M8[M]").astype("M8[D]")
    periods = pd.period_range("1659-01", periods=2, freq="M")
    for times in (periods, days, days.astype(str), days.tolist(), list(periods.astype(object))):
        axis = TimeAxis.learn(times)
        np.testing.assert_array_equal(axis.values(times), days.astype(float))
        assert axis.labels(axis.values(times)).year.tolist() == [1659, 1659]


def test_years_of_two_digits_stay_together_and_may_not_lead(table):
    assert table(
        "date,z\n31/01/55,1\n28/02/75,2\n15/03/99,3\n20/03/04,4\n"
    ).date.dt.year.tolist() == [1955, 1975, 1999, 2004]
    with pytest.raises(ValueError, match="the year may come first"):
        table("date,z\n24/01/05,1\n24/01/15,2\n24/02/28,3\n")


def test_missing_adds_to_the_codes_and_real_takes_one_away(table):
    text = (
        "id,z\n" + "".join(f"{k},{k % 7 + 1}\n" for k in range(20)) + "20,ND\n21,-9999\n999,99999\n"
    )
    found = table(text, missing=["ND"])
    assert found.z.isna().sum() == 3 and found.id.iloc[-1] == 999
    kept = table(text, missing=["ND"], real=[99999])
    assert kept.z.iloc[-1] == 99999 and kept.z.isna().sum() == 2
    assert "21 observations" in repr(matern_field(kept.assign(x=kept.index), "z", ["x"]))


def test_a_quote_that_swallows_rows_is_refused(table):
    with pytest.raises(ValueError, match="swallow rows"):
        table('x,note,z\n1,"deep,2\n3,dry,4\n5,a 6",7\n8,wet,9\n')
