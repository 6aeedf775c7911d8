import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal.windows import tukey
from scipy.special import logsumexp

from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters.bands import SeriesBands
from tests import reference
from tests.models.clusters.reference import autoregressions


def ordinates(seed, length=60):
    rng = np.random.default_rng(seed)
    rows = list(autoregressions([0.7, 0.6, -0.4, -0.4, 0.1], length, rng))
    rows[0], rows[1][1:-1][rng.random(length - 2) < 0.3] = rows[0][:45], np.nan
    bands = SeriesBands.learn(rows, 6, False)
    return rows, bands, bands.ordinates(rows)


def parameters(o, rng, departures):
    return np.concatenate([departures, [1.0, 3.0], 0.3 * rng.normal(size=2 * len(o.basis))])


def test_band_means_and_their_expectations_are_the_dense_ones():
    rows, bands, o = ordinates(0)
    spectrum = np.exp(np.linspace(0.5, -1, len(bands.width)))
    nodes = bands.edges[:-1, None] + np.diff(bands.edges)[:, None] * (np.arange(400) + 0.5) / 400
    for i, row in enumerate(rows):
        taper = tukey(len(row) + 2, 0.1)[1:-1] * np.isfinite(row)
        centring = np.eye(len(row)) - taper / taper.sum()
        waves = np.exp(-2j * np.pi * nodes[..., None] * np.arange(len(row)))
        filters = waves * taper @ centring / np.linalg.norm(taper)
        power = (np.abs(filters @ np.nan_to_num(row)) ** 2).mean(axis=1)
        assert_allclose(o.power[i] * bands.variance, power, rtol=1e-3)
        covariance = toeplitz((spectrum * bands.width) @ waves.real.mean(axis=1))
        expected = (filters @ covariance * filters.conj()).real.sum(axis=-1).mean(axis=1)
        assert_allclose(o.windows[o.pattern[i]] @ spectrum, expected, rtol=0.03)


@given(st.integers(0, 100))
def test_the_gradient(seed):
    o, rng = ordinates(seed)[2], np.random.default_rng(seed)
    theta = parameters(o, rng, np.exp(rng.normal(-1, 0.5, 3)))
    expected = reference.finite_gradient(lambda t: mixture.mixture_kernel(t, *o)[0], theta)
    assert_allclose(mixture.mixture_kernel(theta, *o)[1], expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("sd", "tolerance"), [(0.0, 1e-9), (0.25, 1.0)]
)  # 0.25 moves them by up to 8
def test_each_term_is_whittles_averaged_over_the_departures(sd, tolerance):
    (_, bands, o), rng = ordinates(1, 200), np.random.default_rng(1)
    o = o._replace(level_variance=0 * o.level_variance)
    theta = np.concatenate([[sd, sd, 1, 1, 3], o.coefficients[[1, 2]].ravel()])
    sds = sd * np.sqrt(np.append(1, mixture.variance_shares(o.roughness, 1)))
    departures = np.exp((rng.normal(size=(50_000, 1, len(sds))) * sds) @ o.basis.T)
    for i, found in enumerate(mixture.terms_of(theta, o).each):
        f = np.exp(o.coefficients[[1, 2]] @ o.basis.T) @ o.windows[o.pattern[i]].T * departures
        whittle = -(np.log(f) + o.power[i] / f) @ (o.size[i] * bands.width)
        assert found == pytest.approx(
            logsumexp(whittle, b=np.array([0.25, 0.75]) / len(f)), abs=tolerance
        )
