"""The score's covariance under heavy-tailed noise, against the spread of simulated scores."""

import numpy as np
import pandas as pd
import pytest

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.gp.tiles.likelihood import score_moments
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from tests.one_matern import matern_field
from tests.reference import covariance

THETA = isotropic_vector(sill=1, range=0.2, nu=1.5, nugget=0.5)


@pytest.mark.parametrize("law", ["normal", "laplace"])
def test_the_variance_of_the_nuggets_score(law):
    rng, count = np.random.default_rng(0), 600
    sites = rng.random((900, 2))
    root = np.linalg.cholesky(covariance(sites, sites) + 1e-9 * np.eye(900))
    noise = getattr(rng, law)(size=(900, count)) * (0.5 if law == "laplace" else 0.5**0.5)
    fields = root @ rng.normal(size=(900, count)) + noise

    ordinates = reduce_to_bands(sites, fields[:, :1])
    weights = 0.5 * ordinates.bands.share / ordinates.bands.expected(THETA) ** 2
    scores = sum(
        weights[probe.bands] @ (probe.waves.T @ fields[probe.rows]) ** 2
        for probe in ordinates.dependence.probes.values()
    )
    at_truth = MaternKernel(THETA), ordinates.bands.expected(THETA), ordinates.bands.slopes(THETA)
    stated = [score_moments(ordinates, *at_truth, field)[1][-1, -1] for field in fields.T[:25]]
    gaussian = score_moments(ordinates, *at_truth)[1][-1, -1]
    assert np.mean(stated) == pytest.approx(scores.var(), rel=0.2)
    assert scores.var() / gaussian == pytest.approx(2.2 if law == "laplace" else 1, rel=0.2)


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
def test_a_smooth_field_without_noise_is_still_interpolated():
    x, y = np.random.default_rng(0).random((2, 500))
    table = pd.DataFrame({"x": x, "y": y, "z": np.sin(8 * x) * np.cos(6 * y)})
    found = matern_field(table[:300], "z", ("x", "y")).map().predict(table[300:])
    assert np.abs(found["mean"] - table["z"][300:]).median() < 1e-3
    assert found["sd"].median() < 5e-3
