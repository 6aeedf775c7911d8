import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from bayesspec.inference.priors import Priors
from bayesspec.models.field.varying.priors import variation_priors
from bayesspec.models.field.varying.smoothing import Smoothing, dispersion, own_information
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.field.varying.surfaces import Surfaces

NAMES, SCALES = ("range", "nugget"), (0.2, 0.5)


@pytest.mark.parametrize("leader", [1, None])
def test_the_coordinates_leave_the_stated_prior(leader):
    """Whatever the information, a follower is its loading times the leader, plus its own part."""
    rng = np.random.default_rng(0)
    grid = SplineGrid(np.zeros(2), np.ones(2), (2, 2), complete=False)
    surfaces = Surfaces(grid, NAMES, (1, 5), np.eye(4))
    estimates, multiple = rng.normal(size=(2, 4)), 0.7
    smoothing = Smoothing(50 * rng.random((6, 2)), estimates, leader, np.array([multiple]))
    fixed = {f"variation[{name}]": scale for name, scale in zip(NAMES, SCALES, strict=True)}
    with pm.Model():
        splines = smoothing.splines(
            surfaces, Priors(variation_priors(NAMES), fixed), rng.random((6, 4))
        )
    draws = pm.draw(splines, 4000, random_seed=1, mode="FAST_COMPILE").reshape(-1, 8)

    mean, covariance = np.zeros(8), np.kron(np.diag(np.square(SCALES)), np.eye(4))
    if leader is not None:
        mixing = np.kron([[1, multiple], [0, 1]], np.eye(4))
        covariance = mixing @ covariance @ mixing.T
        covariance[:4, :4] += np.outer(estimates[1], estimates[1])
        mean[:4] = -multiple * estimates[1]
    sds = np.sqrt(np.diag(covariance))
    assert_allclose(draws.mean(axis=0) / sds, mean / sds, atol=0.08)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sds, sds), 0, atol=0.1)


def test_information_that_two_surfaces_share_belongs_to_neither():
    apart, confounded = np.diag([1e4, 50.0]), np.full((2, 2), 1e4)
    found = own_information(np.array([apart, confounded]))
    assert_allclose(found[0], [1e4, 50])
    assert_allclose(found[1], 0.3**-2, rtol=0.01)


def test_dispersion_is_one_for_gaussian_bands_and_grows_with_their_scatter():
    rng = np.random.default_rng(0)
    count = rng.integers(1, 20, 4000).astype(float)
    assert dispersion(rng.chisquare(count), count) == pytest.approx(1, abs=0.03)
    assert dispersion(3 * rng.chisquare(count / 3), count) == pytest.approx(3, rel=0.2)
