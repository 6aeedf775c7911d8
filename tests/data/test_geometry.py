import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from bayesspec.data.geometry import Frame, distinct_sites
from tests.reference import haversine


@given(st.floats(-360, 360), st.floats(-89, 89), st.booleans())
def test_distances_are_great_circles_anywhere(lon, lat, flat):
    rng = np.random.default_rng(0)
    raw = np.array([lon, lat]) + rng.uniform(-1, 1, (20, 2))
    raw[::2, 0] %= 360
    points = Frame.learn(("lon", "lat"), raw, True, flat).points(raw)
    assert_allclose(cdist(points, points), haversine(raw, raw), rtol=3e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (("Lat", "LON"), (("LON", "Lat"), True)),
        (("decimalLongitude", "decimalLatitude"), (("decimalLongitude", "decimalLatitude"), True)),
        (("along", "plateau"), (("along", "plateau"), False)),
        (("x", "y"), (("x", "y"), False)),
    ],
)
def test_names_decide_on_lonlat(names, expected):
    assert Frame.arrange(names, None) == expected


def test_the_globe_cannot_be_flattened():
    raw = np.array([[0.0, 0], [100, 0], [200, 0]])
    with pytest.raises(ValueError, match="one map plane"):
        Frame.learn(("lon", "lat"), raw, True, flat=True)


@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from([2, 30, 10**6]))
def test_distinct_sites_are_numpys_unique_rows(seed, dimensions, levels):
    points = np.random.default_rng(seed).integers(levels, size=(200, dimensions)).astype(float)
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    assert [list(part) for part in distinct_sites(points)] == [list(first), list(place)]
