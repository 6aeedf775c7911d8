import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayesspec.models.wavelet.data import Calendar

STEPS = [0, 2, 5, 6, 40]


@pytest.mark.parametrize(
    "every",
    [
        pd.date_range("2001-01-01", periods=41, freq="YS"),
        pd.date_range("2001-01-31", periods=41, freq="ME"),
        pd.date_range("2001-03-20", periods=41, freq="D", tz="Europe/Paris"),
        pd.date_range("2001-03-20", periods=41, freq="6h"),
        pd.period_range("2001Q1", periods=41, freq="Q"),
        pd.Index(np.float32(2000 + np.arange(41) / 12)),
    ],
)
def test_calendars_count_whole_steps(every):
    calendar = Calendar.learn(pd.Series(every[STEPS]), "t")
    assert_array_equal(calendar.steps(pd.Series(every)), np.arange(41))


@given(st.sets(st.integers(0, 60), min_size=2), st.floats(0.01, 100), st.floats(-1e4, 1e4))
def test_the_step_is_the_greatest_common_one(steps, size, origin):
    steps = np.array(sorted(steps)) - min(steps)
    column = pd.Series(origin + size * steps)
    assert_array_equal(Calendar.learn(column, "t").steps(column), steps // np.gcd.reduce(steps))


def test_times_that_fit_no_calendar():
    with pytest.raises(ValueError, match="Round them"):
        Calendar.learn(pd.Series(np.random.default_rng(0).random(30)), "t")
    calendar = Calendar.learn(pd.Series([10, 12, 16]), "t")
    for time, words in [(13, "between"), (8, "before"), (1e30, "too far")]:
        with pytest.raises(ValueError, match=words):
            calendar.steps(pd.Series([time]))
