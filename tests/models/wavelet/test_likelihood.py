import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.wavelet.data import read_surveys
from bayesspec.models.wavelet.time_likelihood import kernel_data, ordinates_of, time_kernel
from tests import reference
from tests.models.wavelet import reference as dense

RNG = np.random.default_rng(5)
SITES = np.vstack([[[0, 0], [1, 1]], RNG.random((108, 2))])


def evaluator(build):
    theta = pt.dvector()
    value = build(theta)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function([theta], [value, pytensor.grad(value, theta)], mode=mode)


def assert_twins(function, twin, first, second):
    assert_allclose(function(first)[0] - function(second)[0], twin(first) - twin(second), rtol=1e-5)
    expected = reference.finite_gradient(lambda theta: function(theta)[0], first)
    assert_allclose(function(first)[1], expected, rtol=1e-5, atol=1e-5)


def test_the_exact_likelihood_is_the_dense_restricted_one():
    sites = np.vstack([SITES, SITES[:9]])
    z, c = np.random.default_rng(1).normal(size=(2, len(sites)))
    ordinates = bs.haar_ordinates(sites, z, covariates=c)
    function = evaluator(
        lambda t: bs.haar_loglik(ordinates, scale=t[0], decay=t[1], nugget=t[2], departures=t[3:])
    )

    def twin(t):
        matrix = dense.field_covariance(sites, t[0], t[1], t[3:]) + t[2] * np.eye(len(z))
        return reference.restricted_loglik(matrix, np.column_stack([np.ones(len(z)), c]), z)

    assert_twins(function, twin, np.array([1, 2, 0.3, 0.5, -1]), np.array([0.2, 0.5, 1, 0, 0.4]))


def test_the_published_likelihood_is_equation_8():
    z = np.random.default_rng(2).normal(size=len(SITES))
    ordinates = bs.haar_ordinates(SITES, z, levels=(2, 4))
    assert_twins(
        evaluator(lambda t: bs.haar_loglik(ordinates, scale=t[0], decay=t[1], nugget=t[2])),
        lambda t: -0.5 * dense.equation_8(SITES, z, 2, 4, *t),
        np.array([1, 2, 0.3]),
        np.array([0.2, 1.5, 1]),
    )


@pytest.mark.parametrize("walk", [False, True])
def test_the_kalman_likelihood_is_the_dense_one(walk):
    """With changing and repeated sites, short and long gaps, a covariate and three surfaces."""
    rng = np.random.default_rng(3)
    site = np.append(np.arange(len(SITES)), rng.integers(len(SITES), size=220))
    time = rng.choice([0, 1, 3, 10], len(site))
    z, c = rng.normal(size=(2, len(site)))
    ordinates = bs.haar_time_ordinates(SITES[site], z, time + 1990, covariates=3 * c, harmonics=1)

    def build(t):
        memory = {"initial" if walk else "persistence": t[2]}
        return bs.haar_time_loglik(
            ordinates, scale=t[0], decay=t[1], nugget=t[3], mean_step=t[4], beta=t[5:6],
            surfaces=t[6:].reshape((3, 8)), **memory,
        )  # fmt: skip

    def twin(t):
        def law(level, centre):
            local = dense.cell_average(centre, 2.0**-level, t[6:].reshape(3, 8))
            innovation = t[0] * np.exp(local[0]) * (level + 1) ** -(t[1] + local[1])
            rho = 1.0 if walk else np.tanh(np.arctanh(t[2]) + local[2])
            return rho, innovation, innovation * (t[2] if walk else 1 / (1 - rho**2))

        matrix = dense.time_covariance(SITES, site, time, time >= 0, law, t[4])
        matrix += t[3] * np.eye(len(z))
        return reference.restricted_loglik(matrix, np.ones((len(z), 1)), z - 3 * c * t[5])

    first = np.append([0.8, 2, 0.7, 0.4, 0.5, 0.1], 0.2 * rng.normal(size=24))
    second = np.append([0.3, 1, 0.2 if walk else -0.4, 1.1, 0.1, -0.2], np.zeros(24))
    assert_twins(evaluator(build), twin, first, second)


def test_the_published_kalman_likelihood_is_equation_18():
    rng = np.random.default_rng(4)
    time, site = np.nonzero((rng.random((4, len(SITES))) < 0.85) | (np.arange(4) == 0)[:, None])
    z = rng.normal(size=len(site))
    table = pd.DataFrame({"x": SITES[site, 0], "y": SITES[site, 1], "t": time, "z": z})
    data = kernel_data(ordinates_of(*read_surveys(table, "z", ("x", "y"), "t")[:2], 0, 3))

    def twin(t):
        found = dense.published_filter(SITES, site, time, z, t[2], t[0], t[1], t[3])
        return -0.5 * sum(total for level, total, *_ in found if level <= 3)

    def function(t):
        value, gradient = time_kernel(np.append(t, [0, 0]), *data)
        return value, gradient[:4]

    assert_twins(function, twin, np.array([0.8, 2, 0.7, 0.4]), np.array([0.3, 1.2, -0.2, 1]))


def test_wrong_arguments():
    z, named = np.arange(110.0) % 7, {"scale": 1, "decay": 2, "nugget": 1}
    with pytest.raises(TypeError, match="haar_ordinates"):
        bs.haar_loglik(SITES, **named)
    with pytest.raises(ValueError, match="scalar"):
        bs.haar_loglik(bs.haar_ordinates(SITES, z), **named | {"decay": [1, 2]})
    ordinates = bs.haar_time_ordinates(SITES, z, np.arange(110) % 2)
    with pytest.raises(ValueError, match="either persistence"):
        bs.haar_time_loglik(ordinates, mean_step=1, **named)
    with pytest.raises(ValueError, match="beta"):
        bs.haar_time_loglik(ordinates, mean_step=1, persistence=0.5, beta=[1], **named)
