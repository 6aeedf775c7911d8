"""The pieces of the local scale, and the scores of a mixture."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from bayesspec.data import scales
from bayesspec.gp.scale.averages import LocalAverages
from bayesspec.gp.scale.learning import log_likelihood
from bayesspec.gp.scale.local import Features
from bayesspec.gp.scale.shape import NODES, WEIGHTS, Shape
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.results.support import Predictive, Support
from tests.reference import finite_gradient


def test_local_averages_come_close_to_the_direct_sums():
    rng = np.random.default_rng(0)
    points, targets, widths = (
        rng.random((2000, 2)),
        rng.uniform(-1, 2, (200, 2)),
        np.array([1, 4.0]),
    )
    values = np.column_stack([rng.exponential(size=2000), points[:, 0]])
    found, squares = LocalAverages(points, values, widths)(targets), cdist(targets, points) ** 2
    near = np.sort(squares)[:, :4].mean(axis=1, keepdims=True)
    for j, width in enumerate(widths):
        weights = (1 + squares / (near * width**2)) ** -2
        assert_allclose(found[:, j], weights @ values / weights.sum(axis=1)[:, None], atol=0.08)


@given(st.floats(0.1, 10), st.floats(-1, 1), st.floats(-0.9, 0.9))
def test_the_shape_has_mean_zero_and_its_scale_as_its_sd(scale, tails, skew):
    mean, sd = Shape(*np.array([[scale], [tails], [skew]])).given(NODES[:, None])
    found = Predictive(Mixture(mean, sd**2, WEIGHTS)).summaries(Wanted())
    assert_allclose([found["mean"][0], found["sd"][0]], [0, scale], atol=2e-3 * scale)


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    features = Features(*(rng.normal(size=(50, width)) for width in (11, 2, 3)))
    data, x = (features, rng.standard_t(4, 50), rng.random(50)), 0.2 * rng.normal(size=16)
    expected = finite_gradient(lambda v: log_likelihood(v, *data)[0], x)
    assert_allclose(log_likelihood(x, *data)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_mixtures_scores_match_simulation(transform):
    rng, observed = np.random.default_rng(0), np.array([0.05, 1.3, 9.0])
    means, sds, weights = np.array([0.3, 1.0, 1.5]), np.array([0.1, 0.3, 0.9]), [0.5, 0.4, 0.1]
    part = rng.choice(3, (2, 1_000_000), p=weights)
    a, b = scales.backward(rng.normal(means[part], sds[part]), transform)
    mixture = Mixture(*(np.tile(v[:, None], 3) for v in (means, sds**2)), np.array(weights))
    found = Support().predictive(transform, mixture).scores(observed)
    expected = np.abs(a - observed[:, None]).mean(axis=1) - np.abs(a - b).mean() / 2
    assert_allclose(found["crps"], expected, rtol=0.02)
    assert_allclose(found["pit"], (a <= observed[:, None]).mean(axis=1), atol=0.003)


def test_a_local_average_does_not_depend_on_the_targets_beside_it():
    rng = np.random.default_rng(0)
    averages = LocalAverages(
        rng.random((900, 2)) ** 3, rng.normal(size=(900, 2)), np.array([1.0, 4])
    )
    targets = rng.random((70, 2))
    assert_allclose(averages(targets), [averages(target[None])[0] for target in targets], 1e-12)


@given(st.integers(0, 99), st.sampled_from([0.01, 1.0, 20.0]))
def test_a_mixtures_quantiles_have_their_probabilities(seed, apart):
    rng = np.random.default_rng(seed)
    means, sds = apart * rng.normal(size=(5, 40)), np.exp(rng.normal(size=(5, 40)))
    found = Predictive(Mixture.equal(means, sds**2)).summaries(Wanted())
    for name, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert_allclose(ndtr((found[name] - means) / sds).mean(axis=0), share, atol=2e-5)
