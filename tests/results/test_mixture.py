"""A Gaussian mixture's median, exceedance and log score, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from bayesspec.results.predictive import Mixture

MEANS, SDS = np.array([[0.4], [1.5], [0.9]]), np.array([[0.5], [0.3], [1.1]])
MIXTURE = Mixture.equal(MEANS, SDS**2)
FORWARD = {None: np.asarray, "log": np.log, "sqrt": np.sqrt}


def cdf(value, transform):
    return stats.norm.cdf(FORWARD[transform](value), MEANS, SDS).mean()


@pytest.mark.parametrize("transform", FORWARD)
def test_on_the_scale_of_the_data(transform):
    found = MIXTURE.summaries(transform, limit=1.7)
    assert cdf(found["median"].item(), transform) == pytest.approx(0.5, abs=1e-5)
    assert found["exceedance"].item() == pytest.approx(1 - cdf(1.7, transform))
    density = (cdf(1.7 + 1e-5, transform) - cdf(1.7 - 1e-5, transform)) / 2e-5
    score = MIXTURE.scores(np.array([1.7]), transform)["log_score"].item()
    assert score == pytest.approx(-np.log(density), abs=1e-6)


def test_zero_has_the_probability_of_a_negative_root():
    score = MIXTURE.scores(np.zeros(1), "sqrt")["log_score"].item()
    assert score == pytest.approx(-np.log(cdf(0, "sqrt")))
    assert MIXTURE.summaries("log", limit=-1)["exceedance"].item() == 1
