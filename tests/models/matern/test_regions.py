import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bayesspec as bs
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.matrix_whittle import MatrixBands
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.gp.tiles.regions import region_kernel, region_responses, region_spectra
from bayesspec.models.field.several.patterns import Patterns
from bayesspec.models.matern.windows.likelihood import window_data, window_kernel
from bayesspec.models.matern.windows.ordinates import Windows, reduce_to_windows
from tests import reference

RNG = np.random.default_rng(0)
SITES, Y = RNG.random((400, 2)), RNG.normal(size=(400, 2))
GAPS = np.where((np.arange(400) < 100)[:, None] & [True, False], np.nan, Y)
COREGION = np.array([[[2, 1], [1, 3]], [[1, -0.5], [-0.5, 1]], [[0.2, 0.1], [0.1, 0.4]]])
NESTED = np.array([1, 0.05, 0.7, 0.1, -0.2, 0.5, 0.4, 1.6, 0.2, 0.1, 1.0])


def varied(theta, places):
    return theta * np.exp(0.2 * np.random.default_rng(1).normal(size=(places, len(theta))))


def assert_gradient(kernel, local, coregion, data):
    def value(x):  # the matrices stay symmetric
        matrices = x[local.size :].reshape(coregion.shape)
        return kernel(np.append(x[: local.size], (matrices + matrices.mT) / 2), *data)[0]

    x = np.append(local, coregion)
    assert_allclose(kernel(x, *data)[1], reference.finite_gradient(value, x), rtol=1e-4, atol=1e-5)


def tiled(y, *arguments, **options):
    """The ordinates, and the arguments of `region_kernel` after the first."""
    patterns = Patterns.of(np.isfinite(y))
    ordinates = reduce_to_bands(SITES, np.nan_to_num(y), *arguments, sets=patterns.sets, **options)
    return ordinates, (*region_responses(ordinates), *MatrixBands.of(ordinates, patterns.observed))


@pytest.mark.parametrize("size", [1, 2])
def test_region_gradient(size):
    y = GAPS[:, -size:]
    ordinates, data = tiled(y, np.zeros(2), regions=2, noise=Noise(np.ones(400), y**2))
    local = varied(NESTED, len(ordinates.members))
    assert_gradient(region_kernel, local, COREGION[:, :size, :size], data)


def test_region_likelihood_is_that_of_independent_vectors_with_exact_expectations():
    ordinates, data = tiled(GAPS, regions=4)
    local = varied(np.array([1, 0.2, 1.2, 0, 0, 1]), len(ordinates.members))
    spectra = region_spectra(local, *data[:5])
    dense, expected = np.zeros(len(ordinates.count)), 0
    for probe in ordinates.dependence.probes.values():
        row = local[np.searchsorted(ordinates.starts, probe.bands[0], "right") - 1]
        matrix = reference.covariance(probe.points, probe.points, *row[:3])
        np.add.at(dense, probe.bands, np.diag(probe.waves.T @ matrix @ probe.waves))
        seen = np.isfinite(GAPS[probe.rows[0]])
        for d, band in zip(probe.waves.T @ GAPS[probe.rows][:, seen], probe.bands, strict=True):
            matrix = np.tensordot(spectra[:, band], COREGION[[0, 2]], 1)[np.ix_(seen, seen)]
            expected += (
                multivariate_normal(cov=matrix).logpdf(d) + seen.sum() * np.log(2 * np.pi) / 2
            )
    assert_allclose(spectra[0], dense / ordinates.count, rtol=1e-2)
    assert region_kernel(np.append(local, COREGION[[0, 2]]), *data)[0] == pytest.approx(expected)


def test_known_errors_of_each_variable_add_to_its_own_bands():
    ordinates, data = tiled(GAPS, noise=Noise(np.ones(400), GAPS**2))
    expected = np.zeros((len(ordinates.count), 2))
    for probe in ordinates.dependence.probes.values():
        np.add.at(expected, probe.bands, probe.waves.T**2 @ np.nan_to_num(GAPS[probe.rows] ** 2))
    assert_allclose(data[5], expected / ordinates.count[:, None])


@pytest.mark.parametrize("known", [np.zeros(400), Y**2])
def test_dependence_between_vectors_of_ordinates_matches_the_dense_formula(known):
    ordinates = reduce_to_bands(SITES, Y, noise=Noise(np.ones(400), known))
    probes, coregion = ordinates.dependence.probes.values(), COREGION[[0, 2]]
    waves = np.hstack([np.eye(400)[:, probe.rows] @ probe.waves for probe in probes])
    bands = np.concatenate([probe.bands for probe in probes])
    errors = [np.diag(own) for own in known.reshape(400, -1).T * np.ones((2, 1))]
    parts = [
        waves.T @ m @ waves for m in (reference.covariance(SITES, SITES), np.eye(400), *errors)
    ]
    matrices = [*coregion, np.diag([1, 0]), np.diag([0, 1])]
    between = np.einsum("cij,cuv->iujv", parts * (1 - np.eye(len(bands))), matrices)
    weights = np.random.default_rng(1).normal(size=(len(ordinates.count), 2, 2, 1))
    weights += weights.swapaxes(1, 2)
    own = weights[bands, ..., 0]
    expected = 2 * np.einsum("iuv,ivjx,jxy,iujy->", own, between, own, between, optimize=True)
    kernel = MaternKernel(np.array([1, 0.2, 1.5, 0, 0, 1]))
    assert ordinates.dependence.matrix_excess([kernel], coregion, weights).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("size", [1, 2])
def test_window_likelihood_is_equation_8_with_its_gradient(size):
    windows = Windows(np.full(2, 0.2), np.full(2, 0.8), SITES[:3], 0.05, 15, False)
    ordinates = reduce_to_windows(SITES, np.ones((400, 1)), Y[:, :size], windows)
    local, coregion = varied(np.array([1, 0.2, 1.2, 0, 0, 1]), 3), COREGION[[0, 2], :size, :size]
    total = 0
    for row, periodogram, b in zip(
        local, ordinates.periodogram, ordinates.nugget_term, strict=True
    ):
        spectra = [reference.spectral_density(ordinates.omega, *row[:3]), b * row[5]]
        matrices = np.tensordot(spectra, coregion, (0, 0))
        total += (
            np.einsum("fii->", np.linalg.solve(matrices, periodogram))
            + np.linalg.slogdet(matrices)[1].sum()
        )
    assert window_kernel(np.append(local, coregion), *window_data(ordinates))[0] == pytest.approx(
        -total
    )
    for leaks in (False, True):
        assert_gradient(window_kernel, local, coregion, window_data(ordinates, leaks))


def test_the_public_window_likelihood_takes_a_value_for_each_window():
    ordinates = bs.window_ordinates(SITES, Y[:, 0], mesh=2, frequencies=10)
    nugget = np.array([1, 2, 3, 4.0])
    expected = (
        reference.spectral_density(ordinates.omega, 2, 0.1, 1)
        + ordinates.nugget_term * nugget[:, None]
    )
    found = bs.window_loglik(ordinates, sill=2, range=0.1, nu=1, nugget=nugget).eval(
        mode="FAST_COMPILE"
    )
    assert found == pytest.approx(
        -np.sum(ordinates.periodogram[..., 0, 0] / expected + np.log(expected))
    )
