import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.gp.covariance.anisotropy import to_vector
from tests import reference

DATA = reference.survey(150, seed=3)
SITES, X = DATA[["x", "y"]].to_numpy(), np.column_stack([np.ones(150), DATA["c"]])
POINTS = [
    np.array([1.0, 0.1, 0.7, 0.3, -0.2, 0.5, 0.6, 2.2, -0.1, 0.4, 0.1]),
    np.array([0.4, 0.3, 1.4, 0.0, 0.0, 2.0, 3.0, 0.4, 0.0, 0.0, 0.03]),
]


def compiled(kind, mode):
    theta = pt.dvector()
    matrix = theta[:-1].reshape((2, 5))
    named = {"sill": matrix[:, 0], "range": matrix[:, 1], "nu": matrix[:, 2], "nugget": theta[-1]}
    if kind == "exact":
        value = bs.exact_loglik(
            SITES, DATA["z"], covariates=DATA["c"], anisotropy=matrix[:, 3:], **named
        )
    else:
        ordinates = bs.tile_ordinates(SITES, DATA["z"], covariates=DATA["c"], anisotropy=(1, 0))
        value = bs.tile_loglik(ordinates, anisotropy=matrix[:, 3:], **named)
    return pytensor.function([theta], [value, pytensor.grad(value, theta)], mode=mode)


@pytest.mark.parametrize("kind", ["tiles", "exact"])
def test_gradient_matches_finite_differences(kind):
    function = compiled(kind, "FAST_COMPILE")
    for theta in POINTS:
        expected = reference.finite_gradient(lambda t: function(t)[0], theta, 1e-5)
        assert_allclose(function(theta)[1], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", ["tiles", "exact"])
def test_back_ends_agree(kind):
    plain, fast = compiled(kind, "FAST_COMPILE")(POINTS[0]), compiled(kind, "NUMBA")(POINTS[0])
    assert fast[0].shape == ()
    assert_allclose(np.append(*plain), np.append(*fast), rtol=1e-9)


def test_exact_is_the_textbook_restricted_likelihood():
    function, gaps = compiled("exact", "FAST_COMPILE"), []
    for first in [(1.0, 0.1, 0.7, 2.0, 30.0), (2.0, 0.5, 1.9, 1.5, 100.0)]:
        matrix = reference.covariance(SITES, SITES, *first) + reference.covariance(SITES, SITES)
        textbook = reference.restricted_loglik(matrix + 0.1 * np.eye(150), X, DATA["z"].to_numpy())
        theta = np.array([*first[:3], *to_vector(*first[3:]), 1, 0.2, 1.5, 0, 0, 0.1])
        gaps.append(function(theta)[0] - textbook)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_tiles_is_the_restricted_likelihood_of_independent_ordinates():
    ordinates = bs.tile_ordinates(SITES, DATA["z"], covariates=DATA["c"])
    (probe,) = ordinates.dependence.probes.values()
    ordered = DATA.sort_values("x")
    x, y = probe.waves.T @ ordered[["c"]].to_numpy(), probe.waves.T @ ordered["z"].to_numpy()
    gaps = []
    for sill, length, nu, nugget in [(1, 0.2, 1.5, 0.1), (3, 0.05, 0.4, 0.5)]:
        expected = ordinates.bands.expected(np.array([sill, length, nu, 0, 0, nugget]))
        value = bs.tile_loglik(ordinates, sill=sill, range=length, nu=nu, nugget=nugget)
        textbook = reference.restricted_loglik(np.diag(expected[probe.bands]), x, y)
        gaps.append(value.eval(mode="FAST_COMPILE") - textbook)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


def test_anisotropy_is_not_silently_ignored():
    ordinates = bs.tile_ordinates(SITES, DATA["z"])
    with pytest.raises(ValueError, match="ignore direction"):
        bs.tile_loglik(ordinates, sill=1, range=1, nu=1, nugget=1, anisotropy=[0.1, 0.2])


def test_lengths_must_agree():
    with pytest.raises(ValueError, match="same length"):
        bs.tile_ordinates(SITES, DATA["z"][:-1])
