import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.lasting.contrasts import contrasts_of
from bayesspec.models.wavelet.lasting.laws import Laws
from bayesspec.models.wavelet.lasting.likelihood import TreeData, tree_likelihood
from bayesspec.models.wavelet.lasting.thinning import likelihood_rows
from tests.models.wavelet import reference as dense
from tests.reference import finite_gradient

CORNERS = np.array([[0.0, 0.0], [1.0, 1.0]])
LEVELS = 4


def setting(seed):
    """Clustered sites, repeats within a time, gaps, a covariate and, for odd seeds, walks."""
    rng = np.random.default_rng(seed)
    points = (rng.random((40, 2)) ** 2)[rng.integers(40, size=130)]
    time = rng.permutation(np.resize([0, *rng.choice(np.arange(1, 14), 3, replace=False)], 130))
    variances = rng.lognormal(-1, 1.5, (LEVELS + 1, 2))
    laws = np.column_stack([variances, rng.uniform(-0.9, 0.9, (LEVELS + 1, 2))])
    if seed % 2:
        laws[:, 2] = 1
    mean_step, offset, nugget, slope = 0.4, 30.0, rng.lognormal(-1), 0.2
    theta = np.append(np.vstack([[mean_step, offset, 1, laws[0, 3]], laws]).T, [nugget, slope])
    data = TreeData.of(points, Surveys.of(time), rng.normal(size=(130, 2)), LEVELS)
    signal = offset + dense.lasting_covariance(points, time, CORNERS, laws, mean_step)
    return data, theta, signal + nugget * np.eye(130), np.unique(time)


@pytest.mark.parametrize("seed", range(6))
def test_the_likelihood_is_the_dense_one_and_its_gradient_is_right(seed):
    data, theta, covariance, _ = setting(seed)
    value, gradient = tree_likelihood(theta, *data)
    y = data.columns @ [-theta[-1], 1]
    expected = multivariate_normal(cov=covariance).logpdf(y) + len(y) * np.log(2 * np.pi) / 2
    assert value == pytest.approx(expected, rel=1e-8)
    free = theta != 1  # a walk's persistence

    def at(part):
        changed = theta.copy()
        changed[free] = part
        return tree_likelihood(changed, *data)[0]

    assert_allclose(gradient[free], finite_gradient(at, theta[free]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_the_contrasts_are_independent_standard_normals(seed):
    data, theta, covariance, steps = setting(seed)
    laws = data.split(theta)[0]
    arguments = data.nodes, laws.covariances(steps), laws.nugget, data.site, data.time
    weights = np.array([contrasts_of(*arguments, y).error for y in np.eye(len(covariance))])
    count = np.count_nonzero(data.visits) - len(steps)
    assert_allclose(weights.T @ covariance @ weights, np.eye(count), atol=1e-7)


def test_impossible_parameters_have_no_probability():
    data, theta, *_ = setting(0)
    for place, value in [(1, np.inf), (1, -5.0), (-2, 0.0), (-3, 1.0), (2 * LEVELS + 5, -1.0)]:
        changed = theta.copy()
        changed[place] = value
        assert tree_likelihood(changed, *data)[0] == -np.inf


@pytest.mark.parametrize("momentum", [-0.6, 0.0, 0.9])
def test_the_means_forecast_variance_is_the_dense_one(momentum):
    laws = Laws(*np.array([[0.3], [1.0], [1.0], [momentum]]), 1.0)
    precision = np.linalg.inv(dense.series_covariance(9, 0.3, 1, momentum)[1:, 1:])
    expected = np.diag(np.linalg.inv(precision[3:, 3:]))
    assert_allclose(laws.mean_variance(np.arange(6)), [0, *expected], atol=1e-12)


def test_large_data_lose_their_oldest_surveys_and_then_whole_sites_all_over_the_region():
    sites = np.random.default_rng(0).random((10_000, 2))

    def kept(count, times):
        surveys = Surveys.of(np.repeat(np.arange(times), count))
        rows = likelihood_rows(np.tile(sites[:count], (times, 1)), surveys)
        time, site = (np.unique(part) for part in np.divmod(rows, count))
        assert len(rows) == len(time) * len(site)
        return list(time), site

    assert kept(3000, 5)[1].size == 3000 and kept(100, 40)[0] == list(range(40))
    assert kept(1000, 20)[0] == list(range(4, 20))
    time, site = kept(10_000, 10)
    assert time == list(range(2, 10)) and 2400 < len(site) < 2700
    some, every = (np.histogram2d(*own.T, 3, [(0, 1)] * 2)[0] for own in (sites[site], sites))
    assert_allclose(some / every, len(site) / len(sites), atol=3 * 16 / every.min())  # three runs
