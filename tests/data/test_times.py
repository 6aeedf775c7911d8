import datetime

import numpy as np
import pandas as pd
import pytest

from bayesspec.data.times import TimeAxis

DAYS = pd.to_datetime(["1970-01-02", "1970-01-04"])


@pytest.mark.parametrize(
    "times", [DAYS, DAYS.to_period("D"), ["1970-01-02", "1970-01-04"], list(DAYS.date), [1, 3]]
)
def test_every_spelling_gives_the_same_days(times):
    assert TimeAxis.learn(times).values(times).tolist() == [1, 3]


@pytest.mark.parametrize("zone", ["Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=9))])
def test_time_zones_are_respected(zone):
    times = DAYS.tz_localize(zone)
    axis = TimeAxis.learn(times)
    np.testing.assert_allclose(axis.values(times.tz_convert("UTC")), [0.625, 2.625])
    assert (axis.labels(axis.values(times)) == times).all()
    with pytest.raises(ValueError, match="time zone"):
        axis.values(DAYS)


def test_ambiguous_or_mismatched_times_are_refused():
    with pytest.raises(ValueError, match="not dates like"):
        TimeAxis.learn(["01/02/2024"])
    with pytest.raises(ValueError, match="must be dates"):
        TimeAxis.learn(DAYS).values([1, 2])
