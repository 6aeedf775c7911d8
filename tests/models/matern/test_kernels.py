import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import expm
from scipy.special import gamma, kv

from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.several.kernel import label_points
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.field.varying.surfaces import Surfaces
from tests import reference

THETA = np.array([2.0, 0.2, 1.1, 0.2, -0.1, 0.1])
GRID = SplineGrid(np.zeros(2), np.ones(2), (5, 6), True)
SURFACES = Surfaces(GRID, ("a",) * 6, tuple(range(6)), np.eye(30))


def textbook(points, local):
    """Stein's (2005) covariance, a pair at a time."""
    sill, length, nu, a1, a2, _ = local.T
    kernels = [
        r**2 / (4 * v) * expm([[p, q], [q, -p]])
        for r, v, p, q in zip(length, nu, a1, a2, strict=True)
    ]
    out = np.diag(sill)
    for i, j in zip(*np.triu_indices(len(points), 1), strict=True):
        mean, lag, v = (kernels[i] + kernels[j]) / 2, points[i] - points[j], (nu[i] + nu[j]) / 2
        x = np.sqrt(lag @ np.linalg.solve(mean, lag))
        shape = np.linalg.det(kernels[i] @ kernels[j]) ** 0.25 / np.linalg.det(mean) ** 0.5
        scale = np.sqrt(sill[i] * sill[j] / gamma(nu[i]) / gamma(nu[j]))
        out[i, j] = out[j, i] = scale * shape * 2 ** (1 - v) * x**v * kv(v, x)
    return out


@given(st.integers(0, 100), st.floats(0, 1.2), st.booleans())
def test_kernel_is_the_textbook_one_and_is_valid(seed, size, constant_nu):
    rng = np.random.default_rng(seed)
    points, splines = rng.random((20, 2)), size * rng.normal(size=(6, 30))
    splines[2] *= not constant_nu
    kernel = FieldCovariance(surfaces=SURFACES).kernel({"theta": THETA, "splines": splines})
    local, matrix = SURFACES.local(THETA, splines, points), kernel.matrix(points, points)
    assert_allclose(matrix, textbook(points, local), atol=1e-6 * matrix.max())
    assert_allclose(kernel.blocks(points[None])[0], np.tril(matrix), atol=1e-12)
    assert_allclose([kernel.variance(points), kernel.noise(points)], local[:, [0, 5]].T)
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_the_published_basis_has_the_papers_knots():
    points = np.random.default_rng(0).uniform(5, 25, (30, 2))
    knots = 5 + 5 * (np.arange(9) - 2)
    axes = [
        [np.nan_to_num(BSpline.basis_element(knots[p : p + 5], False)(s)) for p in range(5)]
        for s in points.T
    ]
    grid = SplineGrid(np.full(2, 5.0), np.full(2, 25.0), (5, 5), False)
    assert_allclose(grid.basis(points), np.einsum("pn,qn->npq", *axes).reshape(30, 25), atol=1e-12)


def test_the_complete_basis_sums_to_one_everywhere():
    assert_allclose(GRID.basis(np.random.default_rng(0).uniform(-1, 2, (50, 2))).sum(axis=1), 1)


def test_coregionalisation_is_a_kronecker_product():
    sites = np.random.default_rng(0).random((6, 2))
    coregion = np.array([[[2, 1], [1, 3]], [[0.2, -0.1], [-0.1, 0.4]]])
    sample, variable = np.divmod(np.arange(12), 2)
    points = label_points(sites[sample], variable, sample, 0.1)
    kernel = FieldCovariance(label_unit=0.1).kernel(
        {"theta": np.array([1, 0.2, 1.5, 0, 0, 1]), "coregion": coregion}
    )
    expected = np.kron(reference.covariance(sites, sites), coregion[0]) + np.kron(
        np.eye(6), coregion[1]
    )
    assert_allclose(kernel.matrix(points, points), expected, atol=1e-8)
    assert kernel.variance(points) == pytest.approx(np.diag(expected))
