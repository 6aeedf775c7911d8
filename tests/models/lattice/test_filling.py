import numpy as np
import pytest

from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.kriging.gls import solve_gls
from bayesspec.gp.outputs import Outputs
from bayesspec.models.field.prediction import Ensemble
from bayesspec.models.lattice.covariance import (
    LatticeCovariance,
    cell_points,
    frequencies,
    period_of,
)
from bayesspec.models.lattice.data import read_grid
from bayesspec.models.lattice.field_covariance import GridCovariance
from bayesspec.models.lattice.filling import filtered_grams, simulate_grids
from bayesspec.models.lattice.predict import GridKriging
from bayesspec.results.predictive import Wanted
from tests.models.lattice import reference as twin
from tests.reference import covariance, universal_kriging


def matern(shape, length=4.0):
    ratio = 2.0 if len(shape) == 2 else 1.0
    points = twin.cells(shape)
    theta = np.array([1, length, 1, *to_vector(ratio, 30.0), 0.1])
    dense = covariance(points, points, 1, length, 1.0, ratio, 30.0)
    return LatticeCovariance(theta, shape, np.eye(len(shape))), dense


def sar(shape):
    density = 1 / (1 - 0.4 * np.cos(frequencies(period_of(shape))).sum(axis=1)) ** 2
    return LatticeCovariance(density, shape, None), twin.sar_covariance(twin.cells(shape), 0.2, 1)


def both_ways(shape, make):
    values = twin.field(shape, 1, missing=0.15)
    values[tuple(slice(n // 4, n // 2) for n in shape)] = np.nan
    grid, (lattice, latent) = read_grid(values, trend=True), make(shape)
    seen, x = grid.mask.ravel(), grid.x(np.ones(shape, bool))
    matrix, y = latent[seen][:, seen] + lattice.nugget * np.eye(seen.sum()), values.ravel()[seen]
    weighted = np.linalg.solve(matrix, x[seen]).T
    variance = np.linalg.inv(weighted @ x[seen])
    beta, root = variance @ weighted @ y, np.linalg.cholesky(variance)
    covariance = GridCovariance(shape=shape, basis=np.eye(len(shape)) if make is matern else None)
    ensemble = Ensemble(lattice.parameters[None], beta[None], root[None])
    kriging = GridKriging(grid, covariance, ensemble, None)
    kriging.points = cell_points(twin.cells(shape), shape, covariance.basis)
    return kriging, x, *universal_kriging(matrix, latent[seen], latent, x[seen], y, x)


def predicted(kriging, shape, x, noise, draws):
    cells, rng = twin.cells(shape), np.random.default_rng(1)
    outputs = Outputs(cells, None, None, (), Wanted(noise, draws), rng)
    kriging.predict(kriging.points, x.__getitem__, noise, draws, rng, outputs.add)
    return outputs.found


@pytest.mark.parametrize(
    ("shape", "make"),
    [((800,), matern), ((30, 28), matern), ((9, 10, 8), matern), ((30, 28), sar), ((9, 8), matern)],
)
def test_filling_matches_dense_kriging(shape, make):
    kriging, x, mean, joint = both_ways(shape, make)
    found = predicted(kriging, shape, x, noise=False, draws=0)
    np.testing.assert_allclose(found["mean"], mean, atol=2e-3)
    excess = (found["sd"] + 1e-4) / (np.sqrt(np.abs(np.diag(joint))) + 1e-4) - 1
    assert excess.min() > -0.02 and np.quantile(excess, 0.98) < 0.02 and excess.max() < 0.1


def test_draws_have_the_joint_distribution():
    kriging, x, mean, joint = both_ways((60,), matern)
    draws = predicted(kriging, (60,), x, noise=True, draws=1500)["draws"]
    root = np.linalg.cholesky(joint + 0.1 * np.eye(60))
    white = np.linalg.solve(root, (draws - mean).T)
    assert np.abs(white @ white.T / 1500 - np.eye(60)).max() < 0.14


@pytest.mark.parametrize("length", [3.0, 400.0])  # the second has no circulant embedding
def test_simulated_grids_have_the_covariance(length):
    lattice, dense = matern((6, 5), length)
    lattice.nugget = 0.0
    fields = np.array([f.ravel() for f in simulate_grids(lattice, 1500, np.random.default_rng(1))])
    white = np.linalg.solve(np.linalg.cholesky(dense), fields.T)
    assert np.abs(white @ white.T / 1500 - np.eye(30)).max() < 0.14


def test_filtered_regression_is_unbiased_with_its_stated_covariance():
    shape = (12, 11)
    values, c = twin.field(shape, 1), np.random.default_rng(2).normal(size=shape)
    grid, (lattice, latent) = read_grid(values, {"c": c}), matern(shape)
    seen, x = grid.mask.ravel(), grid.x(grid.mask)
    matrix = latent[seen][:, seen] + 0.1 * np.eye(grid.count)
    weights = []
    for unit in np.eye(grid.count):
        grid.values[grid.mask] = unit
        beta, root = solve_gls(filtered_grams(grid, [lattice]))
        weights.append(beta[0])
    weights = np.transpose(weights)
    np.testing.assert_allclose(weights @ x, np.eye(2), atol=1e-10)
    np.testing.assert_allclose(root[0] @ root[0].T, weights @ matrix @ weights.T, atol=1e-8)
    best = np.linalg.inv(x.T @ np.linalg.solve(matrix, x))
    assert (np.diag(root[0] @ root[0].T) < 2 * np.diag(best)).all()
