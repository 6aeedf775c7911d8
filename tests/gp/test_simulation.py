import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesspec as bs
from tests import reference


@pytest.mark.parametrize("n", [40, 3000])
def test_fields_have_the_matern_covariance(n):
    sites = np.random.default_rng(0).random((n, 2))
    settings = {
        "sill": [1, 0.5],
        "range": [0.1, 0.5],
        "nu": [0.5, 1.5],
        "ratio": [1, 3],
        "angle": 40,
    }
    fields = bs.simulate(sites, **settings, nugget=0.2, mean=5, draws=4000, seed=1)[:, :40]
    a = sites[:40]
    expected = reference.covariance(a, a, 1, 0.1, 0.5) + reference.covariance(
        a, a, 0.5, 0.5, 1.5, 3, 40
    )
    assert_allclose(np.cov(fields.T), expected + 0.2 * np.eye(40), atol=0.15)
    assert fields.mean() == pytest.approx(5, abs=0.05)


def test_large_fields_whiten_under_the_dense_covariance():
    sites = np.random.default_rng(0).random((3000, 2))
    factor = np.linalg.cholesky(reference.covariance(sites, sites))
    white = np.linalg.solve(factor, bs.simulate(sites, range=0.2, draws=20, seed=1).T)
    assert white.var() == pytest.approx(1, abs=0.03)


def test_seeds_repeats_and_the_date_line():
    sites = pd.DataFrame({"lat": [0, 0, 0, 10], "lon": [180, -180, 179.999, 0]})
    field = bs.simulate(sites, range=100, seed=1)
    assert_array_equal(field, bs.simulate(sites, range=100, seed=1))
    assert_allclose(field[:3], field[0], atol=0.02)


@pytest.mark.parametrize("bad", [{"range": 0}, {"nugget": -1}, {"nu": [1, 2], "sill": [1, 2, 3]}])
def test_bad_parameters(bad):
    with pytest.raises(ValueError, match="must be"):
        bs.simulate(np.eye(2), **{"range": 1, **bad})


def test_a_locally_stationary_field_has_its_local_covariance():
    sites = np.array([[0, 0], [0.05, 0], [0.1, 0.1], [2, 0], [2.05, 0], [2.1, 0.1]])
    sill, length, nu = np.repeat([[1, 0.1, 0.5], [2, 0.3, 2]], 3, axis=0).T
    fields = bs.simulate_locally_stationary(
        sites, sill=sill, range=length, nu=nu, nugget=0.1, harmonics=48, draws=3000, seed=1
    )
    for k in (0, 3):
        near = sites[k : k + 3]
        expected = reference.covariance(near, near, sill[k], length[k], nu[k]) + 0.1 * np.eye(3)
        assert_allclose(np.cov(fields[:, k : k + 3].T), expected, atol=0.1 * sill[k])
