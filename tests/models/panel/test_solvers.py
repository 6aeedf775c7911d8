"""The two exact solvers against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import bayesspec as bs
from bayesspec.models.base import form_of
from bayesspec.models.panel import complete, kalman, likelihood
from bayesspec.models.panel.effects import counts_of
from bayesspec.models.panel.filtered import FilterSolver
from bayesspec.models.panel.mean import pack
from tests.models.panel.reference import design, in_order, observed_covariance, panel, projection
from tests.reference import finite_gradient, restricted_loglik


@pytest.fixture(autouse=True, scope="module")
def small_panels_count_as_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kalman, "_SEGMENT_ENTRIES", 2500)
        patch.setattr(complete, "LEAST_STATIONS", 2)
        yield


def uneven(seed, missing):
    data = in_order(panel(6, 24, seed, missing))
    data = data[~data["t"].isin([5, 6])]
    return data.assign(t=data["t"] - data["t"].min())


def mean_of(data, **options):
    chosen = {"covariates": ["c"], "seasons": "part", "regions": "zone", "coupled": True, **options}
    return form_of(bs.StationPanel(data, "z", ("x", "y"), "t", "id", **chosen)).mean


def parameters(seed, smooth):
    thetas = np.exp(0.7 * np.random.default_rng(seed).normal(size=(2, 12)))
    thetas[:, 9] *= smooth
    return thetas


def assert_dense(data, mean, kernel, thetas):
    """The likelihood but for a constant, its gradient, and the projection."""
    data, gaps = data.assign(t=data["t"] / mean.panel.step), []
    for theta in thetas:
        matrix = observed_covariance(data, theta, mean.coupled)
        gaps.append(
            kernel(theta)[0] - restricted_loglik(matrix, design(data), data["z"].to_numpy())
        )
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5 if theta[9] else 1e-7)
    used = theta > 0
    slopes = finite_gradient(lambda t: kernel(t * used)[0], theta)
    assert_allclose(
        kernel(theta)[1][used], slopes[used], atol=1e-5, rtol=1e-4 if theta[9] else 1e-7
    )
    columns = np.random.default_rng(0).normal(size=(len(data), 2))
    assert_allclose(
        likelihood.solver_at(mean, theta).project(columns),
        projection(matrix, design(data)) @ columns,
        atol=1e-6,
    )


@settings(max_examples=12)
@given(st.integers(0, 100), st.floats(0.1, 0.5), st.booleans(), st.booleans(), st.booleans())
def test_the_filter_is_dense_algebra(seed, missing, coupled, smooth, errors):
    data = uneven(seed, missing)
    if errors:
        data = data.assign(sd=np.random.default_rng(seed).random(len(data)))
    mean = mean_of(data, coupled=coupled, error="sd" if errors else None)

    def kernel(theta):
        return likelihood.panel_kernel(theta, mean.lags, counts_of(mean), *pack(mean.blocks))

    assert_dense(data, mean, kernel, parameters(seed, smooth))


@settings(max_examples=4)
@given(st.integers(0, 100), st.booleans(), st.booleans())
def test_the_rotation_is_dense_algebra(seed, smooth, drift):
    data, thetas = uneven(seed, 0), parameters(seed, smooth)
    thetas[:, 7] *= drift
    mean = mean_of(data)
    assert complete.suits_grid(mean)

    def kernel(theta):
        grid = complete.CompletePanel.of(mean)
        return likelihood.complete_kernel(theta, mean.lags, counts_of(mean), *grid)

    assert_dense(data, mean, kernel, thetas)


@pytest.mark.parametrize("intercepts", ["spatial", "centred"])
def test_the_rotation_gives_the_filters_effects_and_terms(intercepts):
    mean, theta = mean_of(uneven(1, 0), intercepts=intercepts), parameters(1, True)[0]
    rotated = likelihood.solver_at(mean, theta)
    filtered = FilterSolver(theta, mean.lags, counts_of(mean), mean.blocks)
    assert isinstance(rotated, complete.CompleteSolver)
    for found, expected in zip(rotated.effects, filtered.effects, strict=True):
        assert_allclose(found, expected, atol=1e-9)
    assert_allclose(rotated.gradient(), filtered.gradient(), atol=1e-8)
    assert_allclose(*(solver.time_terms(filtered.effects.mean) for solver in (rotated, filtered)))


def test_the_rotations_errors_are_standardised_forecast_errors():
    data, theta = uneven(2, 0), parameters(2, False)[0]
    theta[[3, 5, 6]] = 0  # the effects are given
    matrix, values = observed_covariance(data, theta, True), data["z"].to_numpy()
    past, now = np.s_[:-6], np.s_[-6:]
    weights = np.linalg.solve(matrix[past, past], matrix[past, now]).T
    root = sqrtm(matrix[now, now] - weights @ matrix[past, now])
    expected = np.linalg.solve(root, values[now] - weights @ values[past])
    assert_allclose(complete.complete_errors(mean_of(data), theta, values)[now], expected)


def test_the_rotation_is_only_for_one_block_whose_stations_are_alike():
    data = uneven(0, 0)
    assert not complete.suits_grid(mean_of(data, coupled=False))
    assert not complete.suits_grid(mean_of(data[1:]))
    assert not complete.suits_grid(mean_of(data.assign(sd=0.1), error="sd"))
    assert not complete.suits_grid(mean_of(data.assign(part=np.roll(data["part"], 1))))
