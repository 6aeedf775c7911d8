import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayesspec.models.clusters.data import read_series

VALUES = np.random.default_rng(0).normal(size=(3, 40))
VALUES[1, 5:19] = VALUES[2, 30:] = np.nan
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS", name="time")
WIDE = pd.DataFrame(VALUES, pd.Index(list("abc"), name="id"))
TALL = WIDE.T.set_axis(MONTHS)
LONG = TALL.melt(ignore_index=False).dropna().reset_index().sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        (WIDE, {}),
        (WIDE.astype("Float64"), {}),
        (WIDE.reset_index(), {"name": "id"}),
        (TALL, {}),
        (TALL.reset_index(), {"time": "time"}),
        (LONG, {}),
        (LONG.assign(other=1), {"name": "id", "time": "time", "value": "value"}),
        (xr.DataArray(TALL), {}),
        (xr.DataArray(WIDE), {}),
        ([TALL[name].dropna() for name in TALL], {}),
        (dict(zip("abc", np.ma.masked_invalid(VALUES), strict=True)), {}),
    ],
)
def test_every_form_gives_the_same_series(given, options):
    found, expected = read_series(given, **options), read_series(VALUES)
    assert (found.names, expected.names) == (("a", "b", "c"), (0, 1, 2))
    assert found.ends.tolist() == [40, 80, 110]
    assert_allclose(found.values, expected.values)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ok": VALUES[0], "dead": np.ones(40)}, "'dead' are constant"),
        ({"ok": VALUES[0], "stub": VALUES[0, :5]}, "'stub' are too short"),
        ({"none": np.full(40, np.nan)}, "'none' are too short"),
        ({"far": np.append(VALUES[0], np.inf)}, "'far' has 1 infinite"),
        (WIDE.set_axis(list("aab")), "named 'a'"),
        (WIDE.assign(kind="x"), "'kind' hold text"),
        (pd.concat([LONG, LONG[LONG["id"] == "b"][:1].assign(value=9.0)]), "'b' repeats a time"),
        ([pd.Series(VALUES[0], np.cumsum(np.exp(VALUES[0])))], "not whole steps"),
        (np.zeros((2, 3, 40)), "one axis"),
        ([], "no series"),
    ],
)
def test_bad_series(given, words):
    with pytest.raises(ValueError, match=words):
        read_series(given)
