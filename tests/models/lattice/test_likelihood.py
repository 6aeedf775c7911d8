import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.models.lattice.covariance import LatticeCovariance, half_shape
from bayesspec.models.lattice.data import read_grid
from bayesspec.models.lattice.filling import simulate_noisy
from bayesspec.models.lattice.objectives import GridWhittle
from bayesspec.models.lattice.periodogram import Periodogram, pool, sum_covariance
from bayesspec.models.lattice.priors import SpectrumPriors
from tests.models.lattice import reference as twin
from tests.reference import covariance, finite_gradient

shapes = st.sampled_from([(31,), (40,), (6, 7), (7, 6), (3, 4, 5)])


def value_and_gradient(build):
    theta = pt.dvector()
    value = build(theta)
    return pytensor.function([theta], [value, pytensor.grad(value, theta)], mode="FAST_COMPILE")


def require_gradient(function, x):
    numeric = finite_gradient(lambda v: function(v)[0], x)
    np.testing.assert_allclose(function(x)[1], numeric, rtol=2e-4, atol=2e-5)


@given(shapes, st.integers(0, 99), st.floats(0.5, 20), st.floats(0.3, 3))
def test_the_adjusted_density_is_the_periodograms_expectation(shape, seed, length, nu):
    grid, spacing = twin.field(shape, seed), [1.0, 0.5, 2.0][: len(shape)]
    points = np.argwhere(~np.isnan(grid)) * spacing
    matrix = covariance(points, points, 2.0, length, nu) + 0.1 * np.eye(len(points))
    dense = twin.expected_periodogram(grid, matrix).reshape(shape)[..., : shape[-1] // 2 + 1]
    grid, theta = read_grid(grid, spacing=spacing), np.array([2.0, length, nu, 0, 0, 0.1])
    np.testing.assert_allclose(GridWhittle(grid, True).expected(theta), dense.ravel(), rtol=1e-6)
    periodogram = Periodogram(grid)
    bands, band, _ = pool(periodogram)
    pooled = np.bincount(band, periodogram.count * dense.ravel()) / bands.size
    np.testing.assert_allclose(bands.expected(theta), pooled, rtol=1e-3)


def test_nested_anisotropic_value_and_gradient():
    grid = twin.field((9, 8), 1)
    ordinates, points = bs.lattice_ordinates(grid), np.argwhere(~np.isnan(grid)).astype(float)
    function = value_and_gradient(
        lambda t: bs.lattice_loglik(
            ordinates,
            sill=t[:2],
            range=t[2:4],
            nu=t[4:6],
            nugget=t[6],
            anisotropy=t[7:].reshape((2, 2)),
        )
    )
    x = np.array([1, 0.5, 2, 7, 1.3, 0.6, 0.2, *to_vector(2.0, 30.0), *to_vector(1.5, 100.0)])
    matrix = covariance(points, points, 1, 2, 1.3, 2.0, 30.0) + 0.2 * np.eye(len(points))
    matrix += covariance(points, points, 0.5, 7, 0.6, 1.5, 100.0)
    assert function(x)[0] == pytest.approx(
        twin.whittle(grid, twin.expected_periodogram(grid, matrix))
    )
    require_gradient(function, x)


@pytest.mark.parametrize("adjusted", [True, False])
@pytest.mark.parametrize("shape", [(8, 9), (9, 8)])
def test_sar_value_and_gradient(adjusted, shape):
    grid = twin.field(shape, 2)
    ordinates = bs.lattice_ordinates(grid, adjusted=adjusted)
    priors = SpectrumPriors(bs.SAR(), None, 1.0, ordinates.frequencies)
    function = value_and_gradient(lambda t: bs.lattice_loglik(ordinates, density=priors.density(t)))
    expected = 1.5 / (1 - 0.4 * np.cos(twin.fourier_frequencies(shape)).sum(axis=1)) ** 2
    if adjusted:
        matrix = twin.sar_covariance(np.argwhere(~np.isnan(grid)), 0.2, 1.5)
        expected = twin.expected_periodogram(grid, matrix)
    assert function(np.array([0.2, 1.5]))[0] == pytest.approx(twin.whittle(grid, expected))
    require_gradient(function, np.array([0.2, 1.5]))
    assert function(np.array([0.3, 1.5]))[0] == -np.inf


def test_the_plain_matern_density_is_that_of_an_autoregression():
    plain = GridWhittle(read_grid(twin.field((40,), 3)), adjusted=False)
    phi, omega = np.exp(-np.sqrt(2) / 5), 2 * np.pi * np.arange(21) / 40
    found = plain.expected(np.array([1, 5, 0.5, 0, 0, 0.0]))
    np.testing.assert_allclose(found, (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(omega)), 1e-5)


def test_arma_is_stationary_invertible_and_has_the_textbook_density():
    from scipy.signal import freqz

    omega = np.linspace(0, np.pi, 30)[:, None]
    priors = SpectrumPriors(bs.ARMA(3, 2), None, 1.0, omega)
    for partials in np.random.default_rng(1).uniform(-0.95, 0.95, (20, 5)):
        named = priors.dataset({"theta": (theta := np.append(partials, 2.0))}, theta)
        ar, ma = np.append(1, -named["ar"]), np.append(1, named["ma"])
        assert max(np.abs(np.roots(ar)).max(), np.abs(np.roots(ma)).max()) < 1
        textbook = 2 * np.abs(freqz(ma, ar, omega[:, 0])[1]) ** 2
        np.testing.assert_allclose(priors.evaluate(theta), textbook)


def test_the_covariance_of_sums_of_ordinates_is_the_dense_trace():
    values = twin.field((8, 9), 4)
    grid, points = read_grid(values), np.argwhere(~np.isnan(values)).astype(float)
    matrix = covariance(points, points, 1.0, 3.0, 1.0) + 0.1 * np.eye(len(points))
    omega, w = twin.fourier_frequencies(grid.shape), twin.waves(values)
    weights = np.array([np.ones(len(omega)), 2 - np.cos(omega).sum(axis=1)])
    forms = [((w.conj().T * row) @ w).real * len(points) / values.size @ matrix for row in weights]
    dense = [[2 * np.trace(a @ b) for a in forms] for b in forms]
    lattice = LatticeCovariance(np.array([1, 3, 1, 0, 0, 0.1]), grid.shape, np.eye(2))
    half = weights.reshape(2, *grid.shape)[..., : half_shape(grid.shape)[-1]].reshape(2, -1)
    fields = simulate_noisy(lattice, 600, np.random.default_rng(1))
    np.testing.assert_allclose(sum_covariance(grid, lattice, half, fields), dense, rtol=0.12)


def test_arguments_that_do_not_go_together():
    ordinates = bs.lattice_ordinates(twin.field((30,), 1))
    with pytest.raises(ValueError, match="either density"):
        bs.lattice_loglik(ordinates, sill=1.0)
    with pytest.raises(ValueError, match="one entry for each"):
        bs.lattice_loglik(ordinates, density=np.ones(3))
    with pytest.raises(TypeError, match="lattice_ordinates"):
        bs.lattice_loglik(np.ones(30), density=np.ones(3))
