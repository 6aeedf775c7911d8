"""Among many sites, the kernels of one posterior share work. Each alone is the twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.kriging import gls, krigers
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import DenseSolver, GroupedSolver
from examples.support.fields import large_field
from tests import reference

# As a posterior's draws are: far apart in the long waves, and close in the short ones.
ALIKE = [(1.0, 0.1, 0.1), (1.5, 0.115, 0.102), (0.7, 0.088, 0.099)]
UNLIKE = [(1.0, 0.1, 0.1), (9.0, 0.1, 0.1)]


def kernels(settings):
    return [MaternKernel(np.array([sill, r, 1.5, 0, 0, nugget])) for sill, r, nugget in settings]


@pytest.fixture(scope="module")
def sites():
    data = large_field(25_000, seed=3, length=0.1, cells=1024)
    data = data[np.hypot(data["x"] - 0.5, data["y"] - 0.5) > 0.2]
    rough = np.random.default_rng(0).normal(size=len(data))
    x = np.column_stack([np.ones(len(data)), data["x"], rough])
    return Sites(data[["x", "y"]].to_numpy(), x, data["z"].to_numpy() + x @ [1e3, 2, 1])


def kriged(sites, settings, targets):
    found = np.empty((len(settings), 2, len(targets)))

    def keep(rows, each):
        for own, (columns, variance) in zip(found, each, strict=True):
            own[:, rows] = columns @ [-1e3, -2, -1, 1], variance

    own = krigers.GroupKriger(sites, kernels(settings))
    own.krige(targets, [sites.columns] * len(settings), keep)
    return found


@pytest.mark.parametrize(("settings", "tolerance"), [(ALIKE, 0.05), (UNLIKE, 1e-9)])
def test_coefficients_are_those_of_each_kernel_alone(sites, settings, tolerance, monkeypatch):
    coefficients, roots = gls.solve_gls(GroupedSolver().grams(sites, kernels(settings)))
    monkeypatch.setattr(gls, "MANY_SITES", 10**9)
    expected, expected_roots = gls.solve_gls(GroupedSolver().grams(sites, kernels(settings)))
    sds = np.linalg.norm(expected_roots, axis=2)
    assert_allclose((coefficients - expected) / sds, 0, atol=tolerance)
    assert_allclose(np.linalg.norm(roots, axis=2), sds, rtol=tolerance)


@pytest.mark.parametrize("setting", [(1.0, 0.1, 0.1), (1.0, 0.4, 9.0), (1.0, 0.01, 0.1)])
def test_coefficients_from_parts_come_as_close_to_dense_gls_as_cells_do(setting, monkeypatch):
    """The limits are those of tests/gp/test_kriging.py."""
    rng, (kernel,) = np.random.default_rng(0), kernels([setting])
    points = rng.random((3000, 2))
    x = np.column_stack([np.ones(len(points)), points[:, 0], rng.normal(size=len(points))])
    covariance = reference.covariance(points, points, 1, setting[1]) + setting[2] * np.eye(len(x))
    own = Sites(points, x, np.linalg.cholesky(covariance) @ rng.normal(size=len(x)))
    expected, expected_roots = gls.solve_gls(DenseSolver().grams(own, [kernel]))
    monkeypatch.setattr(gls, "_THINNED", 400)
    monkeypatch.setattr(gls, "_PART", 500)
    coefficients, roots = gls.solve_gls(GroupedSolver().grams(own, [kernel]))
    sds = np.linalg.norm(expected_roots, axis=2)
    assert_allclose((coefficients - expected) / sds, 0, atol=0.4)
    assert_allclose(np.linalg.norm(roots, axis=2), sds, rtol=0.1)


def test_shared_weights_krige_as_each_kernels_own_and_leave_a_gap_alone(sites, monkeypatch):
    targets = np.vstack([[0.5, 0.5], np.random.default_rng(1).random((400, 2))])
    shared, unlike = kriged(sites, ALIKE, targets), kriged(sites, UNLIKE, targets)
    assert_allclose(kriged(sites, ALIKE, targets[:7]), shared[..., :7], rtol=1e-9, atol=1e-9)
    monkeypatch.setattr(krigers, "MANY_SITES", 10**9)
    alone = kriged(sites, ALIKE, targets)
    assert 0.5 < np.mean(np.abs(shared[1, 0] - shared[0, 0]) < 1e-9) < 0.95
    assert_array_equal(shared[..., 0], alone[..., 0])
    assert np.mean((shared[:, 0] - alone[:, 0]) ** 2 / alone[:, 1]) < 0.002
    assert_allclose(np.sqrt(shared[:, 1]), np.sqrt(alone[:, 1]), rtol=0.02)
    assert_array_equal(unlike, kriged(sites, UNLIKE, targets))
