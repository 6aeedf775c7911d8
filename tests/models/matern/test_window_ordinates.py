import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.matern.windows import ordinates as module
from bayesspec.models.matern.windows.ordinates import Windows, reduce_to_windows
from tests import reference

RNG = np.random.default_rng(0)
SITES, Y = RNG.random((600, 2)) * [1.5, 1], RNG.normal(size=(600, 2))
LOW, HIGH = np.array([0.25, 0.2]), np.array([1.25, 0.8])


@pytest.mark.parametrize("by_qr", [False, True])
def test_ordinates_are_those_of_a_plain_qr(by_qr, monkeypatch):
    if by_qr:
        monkeypatch.setattr(module, "_CHOLESKY_LIMIT", 2.0)
    windows = Windows(LOW, HIGH, np.array([[0.7, 0.5], LOW]), 0.05, 40, False)
    found = reduce_to_windows(
        SITES - LOW,
        np.ones((600, 1)),
        Y,
        Windows(LOW - LOW, HIGH - LOW, windows.mesh - LOW, 0.05, 40, False),
    )
    for k, centre in enumerate(windows.mesh):
        periodogram, b = reference.local_periodogram(
            SITES - LOW, Y, centre - LOW, 0.05, found.omega, 0.6
        )
        assert_allclose(found.periodogram[k], periodogram, atol=1e-6 * periodogram.max())
        assert_allclose(found.nugget_term[k], b, rtol=1e-6)


@given(st.floats(0.05, 20), st.integers(2, 300))
def test_frequencies_are_the_nearest_of_the_half_plane(aspect, count):
    omega = Windows(np.zeros(2), np.array([aspect, 1]), SITES[:1], 1, count, False).omega
    j, k = np.mgrid[-300:301, :301].reshape(2, -1)
    lengths = 2 * np.pi * np.sort(np.hypot(j / aspect, k)[(k > 0) | (j > 0)])
    assert_allclose(np.linalg.norm(omega, axis=1), lengths[:count], rtol=1e-5)


def test_lost_rank_says_what_to_change_and_the_default_avoids_it():
    with pytest.raises(ValueError, match=r"loses rank.*frequencies to \d+.*raise bandwidth"):
        bs.window_ordinates(SITES, Y[:, 0], bandwidth=0.002, frequencies=200, mesh=1)
    assert 6 <= len(bs.window_ordinates(SITES, Y[:, 0], bandwidth=0.004, mesh=1).omega) < 60


@pytest.mark.parametrize(
    "bad",
    [
        {"bandwidth": 0},
        {"frequencies": 400},
        {"region": (0, 1)},
        {"mesh": 0},
        {"width": 1},
        {"mesh": [[99, 99]]},
    ],
)
def test_bad_settings(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        bs.window_ordinates(SITES, Y[:, 0], **bad)
