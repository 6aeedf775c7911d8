"""Kriging from near sites singly and far ones in groups, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.gp.kriging.covers import target_boxes
from bayesspec.gp.kriging.groups import Groups
from bayesspec.gp.kriging.krigers import GroupKriger
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import DenseSolver, GroupedSolver
from bayesspec.gp.kriging.tree import grow
from bayesspec.gp.parts import Noise
from tests import reference
from tests.gp.test_tiles import PATTERNS
from tests.gp.test_tiles import sites as pattern_of


def setting(points, nugget, known=0.0):
    size = len(points)
    noise = Noise(np.ones(size), known * np.random.default_rng(1).random(size))
    sites = Sites(points, np.empty((size, 0)), np.zeros(size), noise, nugget=nugget)
    kernel = MaternKernel(isotropic_vector(1, 0.2, 1.5, nugget))
    dense = reference.covariance(sites.points, sites.points) + np.diag(sites.noise.variance(nugget))
    return sites, kernel, dense


@given(st.sampled_from(PATTERNS), st.integers(2, 300))
def test_groups_have_the_weighted_moments_of_their_sites(pattern, n):
    points, weights = pattern_of(pattern, n), np.random.default_rng(0).uniform(0.1, 1, n)
    tree = grow(points, weights)
    for (start, stop), centre, spread in zip(tree.span, *tree.moments(), strict=True):
        own = tree.order[start:stop]
        assert_allclose(centre, np.average(points[own], axis=0, weights=weights[own]), atol=1e-12)
        assert_allclose(spread, np.cov(points[own].T, aweights=weights[own], bias=True), atol=1e-12)


@given(st.sampled_from(PATTERNS), st.integers(40, 600), st.sampled_from([1.0, 50.0, 1e7]))
def test_every_target_has_one_box_whose_terms_hold_every_site_once(pattern, n, reach):
    sites, kernel, _ = setting(pattern_of(pattern, n), 0.1)
    groups, targets = Groups(sites, kernel), reach * np.random.default_rng(2).normal(size=(30, 2))
    order, starts, corners = target_boxes(groups.tree, targets)
    assert sorted(order) == list(range(30)) and (np.diff(starts) > 0).all()
    for nodes in groups.covers(corners, 10):
        held = np.concatenate([np.arange(*span) for span in groups.tree.spans(nodes)])
        assert sorted(held) == list(range(len(sites.points)))


@pytest.mark.parametrize("pattern", ["uniform", "clustered", "lines", "line", "cube"])
@pytest.mark.parametrize(("nugget", "known"), [(0.01, 0), (10, 0), (0.01, 5)])
def test_the_error_is_near_exact_krigings_and_is_stated_truly(pattern, nugget, known):
    rng = np.random.default_rng(0)
    points = rng.random((1500, {"line": 1, "cube": 3}.get(pattern, 2)))
    if pattern == "clustered":
        points[300:] = pattern_of(pattern, 1200)
    if pattern == "lines":
        points[:, 1] = np.round(points[:, 1] * 6) / 6
    sites, kernel, dense = setting(points, nugget, known)
    targets = rng.uniform(-0.05, 1.05, (150, points.shape[1]))
    weights, stated = np.empty((150, len(dense))), np.empty(150)

    def keep(rows, kriged):
        ((weights[rows], stated[rows]),) = kriged

    GroupKriger(sites, [kernel]).krige(targets, [np.eye(len(dense))], keep)
    cross = reference.covariance(targets, sites.points)
    best = 1 - (cross * np.linalg.solve(dense, cross.T).T).sum(axis=1)
    actual = 1 + ((weights @ dense - 2 * cross) * weights).sum(axis=1)
    assert np.sqrt(actual.mean() / best.mean()) < 1.03
    assert_allclose(np.sqrt(stated), np.sqrt(actual), rtol=0.05)


def test_data_without_noise_are_interpolated():
    sites, kernel, dense = setting(pattern_of("uniform", 1200), 0.0)
    values = reference.gaussian(dense + 1e-9 * np.eye(1200), np.random.default_rng(0))
    found = np.empty(1200)

    def keep(rows, kriged):
        found[rows] = kriged[0][0][:, 0]

    GroupKriger(sites, [kernel]).krige(sites.points, [values[:, None]], keep)
    assert_allclose(found, values, atol=1e-4)


@pytest.mark.parametrize(("solver", "tolerance"), [(DenseSolver(), 1e-5), (GroupedSolver(), 0.1)])
def test_leave_one_out_errors_are_the_textbooks(solver, tolerance):
    sites, kernel, matrix = setting(pattern_of("uniform", 1200), 0.05, 0.1)
    values, precision = reference.gaussian(matrix, np.random.default_rng(0)), np.linalg.inv(matrix)
    errors, variances = solver.leave_one_out(sites, kernel, values)
    assert np.std(errors - precision @ values / np.sqrt(np.diag(precision))) < tolerance
    assert_allclose(variances, 1 / np.diag(precision), rtol=tolerance)
