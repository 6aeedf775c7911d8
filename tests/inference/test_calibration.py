import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.tiles import likelihood as tiles
from bayesspec.gp.tiles.bands import band_kernel
from bayesspec.gp.tiles.exact_score import exact_score
from bayesspec.inference.calibration import adjustment_matrix
from tests import reference
from tests.one_matern import matern_field


@given(st.integers(0, 1000), st.integers(1, 6))
def test_adjusted_curvature_is_the_sandwich(seed, size):
    a, b = 100 * np.random.default_rng(seed).normal(size=(2, size, 2 * size + 3))
    h, j = a @ a.T, a @ a.T + b @ b.T
    c = adjustment_matrix(h, j, np.zeros_like(h))
    assert_allclose(c.T @ h @ c, h @ np.linalg.solve(j, h), rtol=1e-3, atol=1e-5 * h.max())


def test_a_direction_without_information_is_left_alone():
    h = 1e6 * np.ones((2, 2))
    c = adjustment_matrix(h, 4 * h, np.eye(2))
    assert_allclose(c @ [1, -1], [1, -1], atol=1e-6)
    assert_allclose(c @ [1, 1], [0.5, 0.5], atol=1e-5)


def test_score_covariance_matches_simulation():
    rng = np.random.default_rng(0)
    sites, theta = rng.random((600, 2)), np.array([1, 0.3, 1.5, 0, 0, 0.05])
    factor = np.linalg.cholesky(reference.covariance(sites, sites, length=0.3) + 0.05 * np.eye(600))
    fields = factor @ rng.normal(size=(600, 4000))
    ordinates = tiles.reduce_to_bands(sites, fields[:, :1].copy())
    row = {tuple(site): i for i, site in enumerate(sites)}
    squares = np.zeros((len(ordinates.count), 4000))
    for probe in ordinates.dependence.probes.values():
        np.add.at(
            squares,
            probe.bands,
            (probe.waves.T @ fields[[row[tuple(p)] for p in probe.points]]) ** 2,
        )
    each = [ordinates.bands._replace(gram=s.reshape(-1, 1, 1).copy()) for s in squares.T]
    scores = np.array([band_kernel(theta, *bands)[1] for bands in each])
    at_truth = MaternKernel(theta), ordinates.bands.expected(theta), ordinates.bands.slopes(theta)
    curvature, covariance = (
        np.diag(m)[[0, 1, 2, 5]] for m in tiles.score_moments(ordinates, *at_truth)
    )
    scores = scores[:, [0, 1, 2, 5]]
    assert (np.abs(scores.mean(axis=0)) < 4 * np.sqrt(covariance / 4000)).all()
    assert_allclose(scores.var(axis=0), covariance, rtol=0.1)
    assert covariance[0] > 1.15 * curvature[0]


def test_calibration_widens_and_can_be_switched_off(table, mode_fit):
    raw = matern_field(table, "z", ("x", "y"), covariates=["c"]).map(calibrate=False)
    assert mode_fit.summary()["sd"]["sill"] > 1.05 * raw.summary()["sd"]["sill"]
    assert "calibrated" in repr(mode_fit)
    assert "calibrated" not in repr(raw)


def test_the_exact_score_and_information_are_those_of_the_restricted_likelihood():
    rng = np.random.default_rng(0)
    points, x = rng.random((30, 2)), np.column_stack([np.ones(30), rng.normal(size=30)])
    contrasts, point = linalg.null_space(x.T), np.log([1.3, 0.2, 0.1])

    def covariance(logs):
        sill, length, nugget = np.exp(logs)
        return sill * np.exp(-cdist(points, points) / length) + nugget * np.eye(30)

    def log_likelihood(logs, y):
        return stats.multivariate_normal(cov=contrasts.T @ covariance(logs) @ contrasts).logpdf(
            y @ contrasts
        )

    fields = rng.multivariate_normal(np.zeros(30), covariance(point), 20_000)
    score, information = exact_score(covariance, point, x, fields[0])
    expected = reference.finite_gradient(lambda logs: log_likelihood(logs, fields[0]), point)
    np.testing.assert_allclose(score, expected, rtol=1e-3, atol=1e-4)
    steps = 1e-5 * np.eye(3)
    scores = [log_likelihood(point + s, fields) - log_likelihood(point - s, fields) for s in steps]
    np.testing.assert_allclose(information, np.cov(scores) / 4e-10, rtol=0.08)


def test_with_few_rows_the_tiles_give_the_exact_likelihoods_estimates():
    shifts = {True: [], False: []}
    for seed in range(4):
        rng = np.random.default_rng(seed)
        sites = rng.random((12, 2))[rng.integers(12, size=200)] + 0.03 * rng.normal(size=(200, 2))
        table = reference.survey(200, seed, sites=sites)
        exact = matern_field(table, "z", ("x", "y"), covariates=["c"], likelihood="exact")
        exact = exact.map().summary()[:4]
        for calibrate, found in shifts.items():
            model = matern_field(table, "z", ("x", "y"), covariates=["c"])
            ratios = model.map(calibrate=calibrate).summary()["estimate"][:4] / exact["estimate"]
            found.append(3.92 * np.log(ratios) / np.log(exact["upper"] / exact["lower"]))
    near, far = (np.sqrt(np.mean(np.square(found))) for found in shifts.values())
    assert near < 0.3 and near < 0.6 * far
