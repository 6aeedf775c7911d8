import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import bayesspec as bs
from bayesspec.models.asynchronous import likelihood as model
from tests import reference
from tests.models.asynchronous.reference import pair

SIZE = 37  # readings of x, so that both series fill more than two segments


def setting(seed, damping):
    x, y = pair(SIZE, seed)
    x = x.set_axis(np.append(x.index[1], x.index[1:]))  # a repeat
    relation = bs.AsyncRegression(x, y, y_error=0.05, drift=True, season=300)._form.full
    rng = np.random.default_rng(seed)
    theta = np.append(relation.median * np.exp(0.5 * rng.normal(size=model.SLOPE)), [0.7, 0.013])
    theta[model.X_DAMPING] = damping
    return relation, theta, relation.linearise(theta, None)[1]


def dense(theta, d):
    """The covariance of the readings, and of the latent x at y's times with them and itself."""
    is_y = np.arange(len(d.time)) >= len(d.time) - len(d.bend)
    time = d.time - is_y * (theta[model.DELAY] - theta[model.SPREAD])
    lags, scale = time[:, None] - time, theta[model.X_TIMESCALE]
    moves = expm(
        np.abs(lags[..., None, None]) / scale * [[0, 1], [-1, -2 * theta[model.X_DAMPING]]]
    )
    states = theta[model.X_SD] ** 2 * np.where(lags[..., None, None] >= 0, moves, moves.mT)
    mean = model.x_columns(time, d.harmonics) * theta[d.groups[:6]]
    states[..., 0, 0] += mean @ mean.T
    loads = np.where(is_y[:, None], 0, [1, theta[model.SPREAD] / scale])
    loads[is_y, 0] = theta[model.SLOPE] + d.bend
    noise = np.where(is_y, theta[model.NOISE], theta[model.X_NOISE]) ** 2 + d.variance
    matrix = np.einsum("ia,ijab,jb->ij", loads, states, loads) + np.diag(noise)
    own, within = d.columns * theta[d.groups[6:]], np.ix_(is_y, is_y)
    errors = theta[model.ERROR_SD] ** 2 * np.exp(-np.abs(lags) / theta[model.ERROR_TIMESCALE])
    matrix[within] += own @ own.T + errors[within]
    return matrix, np.einsum("ijb,jb->ij", states[is_y, :, 0], loads), states[within][..., 0, 0]


@given(st.integers(0, 100), st.sampled_from([0.2, 0.9999, 1.0, 1.5, 30.0]))
def test_the_filter_gives_the_dense_likelihood_and_its_gradient(seed, damping):
    _, theta, d = setting(seed, damping)
    value, gradient = model.relation_kernel(theta, *d)
    expected = multivariate_normal(cov=dense(theta, d)[0]).logpdf(d.value)
    assert value - len(d.time) * np.log(2 * np.pi) / 2 == pytest.approx(expected, rel=1e-5)
    slopes = reference.finite_gradient(lambda t: model.relation_kernel(t, *d)[0], theta)
    assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-3)


def test_the_latent_x_is_dense_kriging():
    relation, theta, d = setting(0, 0.6)
    matrix, cross, prior = dense(theta, d)
    weights = np.linalg.solve(matrix[:SIZE, :SIZE], cross[:, :SIZE].T).T
    expected = weights @ d.value[:SIZE], np.diag(prior - weights @ cross[:, :SIZE].T)
    assert_allclose(model.smooth_y(theta, relation.x_alone())[-2:], expected, atol=1e-6)
