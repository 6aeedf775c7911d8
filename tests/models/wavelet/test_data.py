import numpy as np
import pandas as pd
import pytest

import bayesspec as bs
from bayesspec.models.wavelet.data import read_calendar, survey_steps


def calendar_of(times):
    return read_calendar(pd.Series(times), "t", np.arange(len(times)))


def test_times_that_fit_no_calendar():
    with pytest.raises(ValueError, match="Round them"):
        calendar_of(np.random.default_rng(0).random(30))
    calendar = calendar_of([10, 12, 16])
    for time, words in [(13, "between"), (8, "before"), (1e30, "too far")]:
        with pytest.raises(ValueError, match=words):
            survey_steps(calendar, pd.Series([time]))


def test_a_step_far_finer_than_the_gaps_is_announced():
    with pytest.warns(bs.BayesspecWarning, match="unclear.*1 day"):
        calendar_of(pd.to_datetime(["2020-01-03", "2020-02-20", "2020-03-11", "2020-06-30"]))


@pytest.mark.parametrize("stamps", ["MS", "ME"])
def test_any_day_of_a_surveys_month_is_that_survey(stamps):
    calendar = calendar_of(pd.date_range("2020-01-01", periods=4, freq=stamps))
    days = pd.to_datetime(["2020-01-10", "2020-02-29", "2020-06-02", "2020-07-31"])
    assert survey_steps(calendar, pd.Series(days)).tolist() == [0, 1, 5, 6]
