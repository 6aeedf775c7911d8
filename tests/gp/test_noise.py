"""Noise that belongs to a row, in each likelihood and in kriging, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.kriging.gls import solve_gls
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import DenseSolver
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_kernel
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.models.field.exact import exact_kernel
from tests import reference

RNG = np.random.default_rng(0)
SITES, Y = RNG.random((150, 2)), RNG.normal(size=150)
X = np.column_stack([np.ones(150), RNG.normal(size=150)])
NOISE, THETA = Noise(RNG.uniform(0.5, 2, 150), RNG.random(150)), np.array([1, 0.2, 1.5, 0, 0, 0.1])
DENSE = reference.covariance(SITES, SITES) + np.diag(NOISE.variance(0.1))


def test_tile_expectations_are_dense_quadratic_forms():
    ordinates = reduce_to_bands(SITES, Y[:, None], noise=NOISE)
    (probe,) = ordinates.dependence.probes.values()
    variances = np.diag(probe.waves.T @ DENSE[probe.rows][:, probe.rows] @ probe.waves)
    expected = np.bincount(probe.bands, variances) / ordinates.count
    assert_allclose(ordinates.bands.expected(THETA), expected, rtol=1e-4)


def test_the_exact_likelihood_is_the_textbooks():
    plain = reference.covariance(SITES, SITES) + 0.1 * np.eye(150)
    gain = reference.restricted_loglik(DENSE, X, Y) - reference.restricted_loglik(plain, X, Y)
    found = [
        exact_kernel(THETA, SITES, X, Y, *noise, np.zeros(2))[0]
        for noise in (NOISE, Noise.nugget(150))
    ]
    assert found[0] - found[1] == pytest.approx(gain, abs=1e-4)


@pytest.mark.parametrize("kind", ["tiles", "exact"])
def test_gradients_match_finite_differences(kind):
    function, data = exact_kernel, (SITES, X, Y, *NOISE, np.array([0, 3.0]))
    if kind == "tiles":
        function, data = band_kernel, reduce_to_bands(SITES, Y[:, None], noise=NOISE).bands
    expected = reference.finite_gradient(lambda t: function(t, *data)[0], THETA, 1e-5)
    assert_allclose(function(THETA, *data)[1], expected, rtol=1e-4, atol=1e-5)


def test_coefficients_are_those_of_dense_gls():
    found, roots = solve_gls(DenseSolver().grams(Sites(SITES, X, Y, NOISE), [MaternKernel(THETA)]))
    solved = np.linalg.solve(DENSE, X)
    assert_allclose(roots[0] @ roots[0].T, np.linalg.inv(X.T @ solved), rtol=1e-5)
    assert_allclose(found[0], np.linalg.solve(X.T @ solved, solved.T @ Y), rtol=1e-5)
