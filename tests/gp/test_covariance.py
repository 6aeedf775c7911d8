import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.gp.covariance.anisotropy import ratio_and_angle, to_vector
from bayesspec.gp.covariance.matern import MaternKernel
from tests import reference


@given(st.floats(0.2, 25), st.floats(0.01, 50), st.floats(1, 6), st.floats(0, 180))
def test_kernel_matches_the_bessel_function(nu, length, ratio, angle):
    a, b = np.random.default_rng(0).random((2, 30, 2))
    kernel = MaternKernel(np.array([2.0, length, nu, *to_vector(ratio, angle), 0.1]))
    assert_allclose(
        kernel.matrix(a, b), reference.covariance(a, b, 2, length, nu, ratio, angle), atol=1e-7
    )
    assert_allclose(kernel.blocks(a[None])[0], np.tril(kernel.matrix(a, a)))


@pytest.mark.parametrize("dimensions", [1, 3])
def test_nested_components_add(dimensions):
    a = np.random.default_rng(0).random((20, dimensions))
    kernel = MaternKernel(np.array([1, 0.1, 0.5, 0, 0, 3, 2, 1.5, 0, 0, 0.1]))
    expected = reference.covariance(a, a, 1, 0.1, 0.5) + reference.covariance(a, a, 3, 2, 1.5)
    assert_allclose(kernel.matrix(a, a), expected, atol=1e-8)


def test_documented_conversion_to_pymc():
    import pymc as pm

    a = np.random.default_rng(0).random((10, 2))
    theirs = pm.gp.cov.Matern32(2, ls=0.3 / np.sqrt(2))(a).eval(mode="FAST_COMPILE")
    assert_allclose(MaternKernel(np.array([1, 0.3, 1.5, 0, 0, 0])).matrix(a, a), theirs, atol=1e-8)


def test_angles_are_unwrapped_about_the_centre():
    vectors = to_vector(np.array([2.0, 3.0]), np.array([175.0, 5.0]))
    assert_allclose(ratio_and_angle(vectors, vectors[1]), [[2, 3], [-5, 5]])


@pytest.mark.parametrize("nu", [0, -1, np.inf, np.nan, "1.5", 100])
def test_bad_smoothness(nu):
    with pytest.raises(ValueError, match="nu must be"):
        bs.Matern(nu=nu)
