import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesspec as bs
from bayesspec.gp.kriging.simulation import latent_fields
from bayesspec.models.field.several.kernel import LATENT, CoregionalKernel, label_points
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.parameters import Structure
from tests import reference
from tests.models.matern import space_time_reference as in_time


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


def test_variables_in_space_and_time_whiten_under_the_dense_covariance():
    """Two variables at 1,000 events, of which the last hundred have no nugget."""
    rng, truth = np.random.default_rng(0), in_time.TRUTH
    events, sample = in_time.make_events("stations", 1000, rng), np.arange(1000)
    sample[900:] = LATENT
    coregion = np.array([[[1, 0.9], [0.9, 1]], [[4, -1], [-1, 1]], [[0.1, 0.05], [0.05, 0.2]]])
    parts = [  # a rate, two unused exponents, the sill, the range, nu and the nugget
        SpaceTimeKernel(np.array([rate, 0, 0, 1, length, 1, 1]), Structure(1, 0), speed=1)
        for rate, length in [(0.2 / 15, 0.2), (0, 0.1)]
    ]
    kernel = CoregionalKernel(parts, coregion, unit=1)
    points = label_points(events.repeat(2, axis=0), np.tile([0, 1], 1000), sample.repeat(2), 1)
    each = [
        in_time.covariance(events, events, truth | {"lasting_sill": 0}),
        in_time.covariance(events, events, truth | {"sill": 0, "lasting_sill": 1}),
        np.diag(sample >= 0),
    ]
    factor = np.linalg.cholesky(sum(map(np.kron, each, coregion)))
    white = np.linalg.solve(factor, latent_fields(points, kernel, 400, rng, 100))
    assert white.var() == pytest.approx(1, abs=0.02)
    assert white.var(axis=1).max() < 1.4
