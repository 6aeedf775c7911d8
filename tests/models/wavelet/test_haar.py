import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayesspec as bs
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.quadtree import DEPTH, Quadtree
from examples.support.haar_fields import blocks

# A coarse lattice beside a fine one gives repeats, lines, tight clusters and points on boundaries.
COORDINATE = st.one_of(st.integers(0, 4).map(lambda i: i / 4), st.floats(0, 1))
SITES = st.lists(st.tuples(COORDINATE, COORDINATE), min_size=4, max_size=40).map(np.array)


def dense_basis(transform, unit):
    eye = np.eye(3 * len(transform.tree.level))
    return np.column_stack([transform.inverse(row.reshape(-1, 3), unit) for row in eye])


@given(SITES, st.integers(0, 5))
def test_blocks_are_orthogonal_and_span_the_sites(unit, shift):
    assume(np.ptp(unit, axis=0).max() > 1e-3)
    z = np.random.default_rng(0).normal(size=len(unit))
    transform = HaarTransform.of(unit, z[:, None], shift=shift)
    phi = dense_basis(transform, unit)
    block = np.arange(phi.shape[1]) // 3
    assert_allclose((phi.T @ phi)[block[:, None] != block], 0, atol=1e-9)
    assert_allclose(phi.sum(axis=0), 0, atol=1e-9)
    site = np.unique(transform.tree.locate(unit)[0], return_inverse=True)[1]
    assert np.linalg.matrix_rank(phi) == phi.any(axis=0).sum() == site.max()
    site_means = (np.bincount(site, z) / np.bincount(site))[site]
    assert_allclose(z.mean() + transform.inverse(transform.coefficients(), unit), site_means)
    count, within = transform.within_sites()
    assert count + len(transform.values) == len(z) - 1
    assert_allclose(within[0, 0] + (transform.values**2).sum(), len(z) * z.var())


@given(SITES, st.integers(0, 100))
def test_every_time_keeps_its_sum_of_squares(unit, seed):
    assume(np.ptp(unit, axis=0).max() > 1e-3)
    rng = np.random.default_rng(seed)
    z, survey = rng.normal(size=len(unit)), rng.permutation(len(unit)) % 3
    transform = HaarTransform.of(unit, z[:, None], survey)
    expected = sum((survey == t).sum() * z[survey == t].var() for t in range(3))
    assert_allclose(transform.within_sites()[1][0, 0] + (transform.values**2).sum(), expected)


def test_the_transform_is_equation_5_in_all_three_cases():
    rng = np.random.default_rng(1)
    sites, z = rng.random((120, 2)), rng.normal(size=120)
    ordinates = bs.haar_ordinates(sites, z)
    expected = []
    for level, _, rows, phi in blocks(sites):
        w = np.linalg.solve(phi.T @ phi, phi.T @ z[rows])
        expected.append([level, *w, *[0] * (3 - len(w))])
    assert {np.count_nonzero(row[1:]) for row in expected} == {1, 2, 3}
    found = np.column_stack([ordinates.levels, ordinates.coefficients]).tolist()
    assert_allclose(sorted(found), sorted(expected), atol=1e-10)
    assert_allclose(ordinates.inverse(ordinates.coefficients, sites), z - z.mean())
    with pytest.raises(ValueError, match="shape"):
        ordinates.inverse(np.zeros(3), sites)


def test_the_level_that_parts_a_target_from_the_sites():
    tree = Quadtree.grow(np.array([[0.1, 0.1], [0.2, 0.1], [0.9, 0.9]]))
    targets = np.array([[0.9, 0.1], [0.4, 0.4], [0.1, 0.2], [0.8, 0.9], [0.9, 0.9]])
    assert_array_equal(tree.locate(targets)[1], [0, 1, 2, 2, DEPTH])
