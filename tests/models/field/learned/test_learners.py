"""The parts of a learned mean against dense twins."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bayesspec.data.design import Design
from bayesspec.data.formula.terms import Formula
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.models.field.learned import gls, kernel_ridge, stacking, trees
from bayesspec.models.field.learned.features import FeatureCoding
from bayesspec.models.field.learned.folds import Fold
from tests import reference

ONE = np.ones(1)
KERNEL = MaternKernel(Parameters(ONE, 0.2 * ONE, 1.5 * ONE, np.zeros((1, 2)), np.zeros(())).pack())


def pilot_of(rows, seed=0):
    rng = np.random.default_rng(seed)
    points, x = rng.random((rows, 2)), np.c_[np.ones(rows), rng.normal(size=(rows, 2))]
    points[-5:] = points[:5]
    values, noise = np.sin(2 * x[:, 1]) + 0.3 * rng.normal(size=rows), rng.uniform(0.1, 0.4, rows)
    return gls.Pilot(points, values, noise, x, np.array([0, 2.0, 0.5]), np.array([1, 2]), KERNEL)


def dense_precision(pilot, columns):
    inverse = np.linalg.inv(reference.covariance(pilot.points, pilot.points) + np.diag(pilot.noise))
    x, prior = pilot.x[:, columns], np.diag(pilot.prior[columns])
    solved = np.linalg.solve(x.T @ inverse @ x + prior, x.T @ inverse)
    return inverse - inverse @ x @ solved, solved


def fold_of(pilot):
    features = pilot.x[:, 1:]
    return Fold(features, gls.Loss(pilot), pilot.weights, np.arange(len(features)), features)


def test_the_loss_is_the_dense_one_with_all_neighbours(monkeypatch):
    monkeypatch.setattr(gls, "_NEIGHBOURS", 60)
    pilot, g = pilot_of(60), np.random.default_rng(1).normal(size=60)
    loss, both = gls.Loss(pilot), np.c_[g, pilot.values]
    for own, columns in ((loss, [0, 1, 2]), (loss.without_lines(), [0])):
        precision, solved = dense_precision(pilot, columns)
        assert_allclose(own.times(g), precision @ g, atol=1e-4)
        assert_allclose(own.gram(g), both.T @ precision @ both, rtol=1e-4)
        assert_allclose(own.coefficients(g), solved @ (pilot.values - g), atol=1e-4)


def test_a_few_neighbours_come_close():
    pilot, g = pilot_of(400), np.random.default_rng(1).normal(size=400)
    exact = dense_precision(pilot, [0, 1, 2])[0] @ g
    assert np.std(gls.Loss(pilot).times(g) - exact) < 0.1 * exact.std()


@pytest.mark.parametrize("spatial", [True, False])
def test_the_gradient_of_boosting_is_that_of_its_loss(spatial):
    fold, fitted = fold_of(pilot_of(50)), np.random.default_rng(2).normal(size=50)
    values = fold.loss.values - np.average(fold.loss.values, weights=fold.weights)

    def loss(g):
        if spatial:
            return [1, -1] @ fold.loss.gram(2 * g) @ [1, -1] / 8 / fold.loss.diagonal.mean()
        return fold.weights @ (g - values / 2) ** 2 / 2

    differences = [(loss(fitted + step) - loss(fitted - step)) / 2e-4 for step in 1e-4 * np.eye(50)]
    assert_allclose(trees._gradient(fold, 2.0, spatial)(fitted, None)[0], differences, atol=1e-6)


def test_trees_as_text_predict_as_lightgbm_does():
    x = np.random.default_rng(0).normal(size=(300, 3))
    booster = lightgbm.train({"verbose": -1}, lightgbm.Dataset(x[:, :2], x[:, 0] * x[:, 1]), 30)
    expected = 2 * booster.predict(x[:, :2], num_iteration=20)
    assert_allclose(trees.Trees.of(booster, 2.0, 20)(x), expected)


def test_the_kernel_ridge_is_a_gaussian_process_with_its_likeliest_variance(monkeypatch):
    monkeypatch.setattr(gls, "_NEIGHBOURS", 80)
    pilot = pilot_of(80)
    found = kernel_ridge.kernel_ridge(fold_of(pilot))
    u = np.arcsinh((pilot.x[:, 1:] - found.units[0]) / found.units[1]) * found.relevance
    prior = (1 + cdist(u, u)) * np.exp(-cdist(u, u))
    precision, y = dense_precision(pilot, [0, 1, 2])[0], pilot.values

    def fitted(log):
        spread = np.eye(80) + np.exp(log) * precision @ prior
        solved = np.linalg.solve(spread, precision @ y)
        return 80 * np.log(y @ solved) + np.linalg.slogdet(spread)[1], np.exp(log) * prior @ solved

    best = min(map(fitted, np.linspace(-3, 8, 100)), key=lambda own: own[0])[1]
    assert np.std(found(pilot.x[:, 1:]) - best) < 0.03 * best.std()
    assert found.relevance[0] > 2 * found.relevance[1]


def test_the_weights_are_those_of_bounded_least_squares():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(5000, 5))
    y = columns @ [0.6, -0.3, 0.3, 0.5, 0] + 0.1 * rng.normal(size=5000)
    best = minimize(lambda w: np.mean((y - columns @ w) ** 2), np.ones(5), bounds=[(0, None)] * 5)
    both = np.c_[columns, y]
    assert_allclose(stacking.stack_weights(both.T @ both, 5000), best.x[:3], atol=0.005)


def test_a_learner_that_adds_nothing_to_a_line_has_no_weight():
    rng, weights = np.random.default_rng(0), []
    for line, noise, own, other, useless in rng.normal(size=(200, 5, 300)):
        both = np.c_[line + 0.2 * own, line + 0.2 * other, line, useless, line + noise]
        weights.append(stacking.stack_weights(both.T @ both, 300))
    assert np.mean(np.any(weights, axis=1)) < 0.1


def features_of(table):
    design = Design.learn(table, Formula().with_learned(list(table)))
    return design, FeatureCoding.of(design, design.code(table), design.learned)


def test_features_of_gaps_levels_and_far_values():
    table = pd.DataFrame({"a": [0.0, 2] * 4, "g": [*"pppqqqq", "r"], "empty": np.nan, "same": 1})
    design, features = features_of(table.assign(b=[1, 3, 1, 3, *[np.nan] * 4]))
    new = {"a": [1, np.nan, 9], "g": ["p", "new", "r"], "empty": 5, "same": 2, "b": [3, np.nan, 1]}
    z = design.code(pd.DataFrame(new))
    p, q = (np.array([1, 0]) - 3 / 8) / np.sqrt(15 / 64), -1
    expected = [[0, p[0], q, 1, -1], [0, 0, 0, 0, 1], [3, p[1], q, -1, -1]]
    assert_allclose(features.matrix(z), expected)
    assert_allclose(features.beyond(z), np.einsum("i,j,k", [2, 5], [0, 0, 1], [1, 0, 0, 0, 0]))
    assert features.unknown(z).nonzero()[0].tolist() == [1, 1, 2]


@pytest.mark.parametrize("flag", [1, "yes"])
def test_a_flag_that_is_set_or_blank_is_known(flag):
    design, features = features_of(table := pd.DataFrame({"flag": [flag, None] * 4}))
    assert len(features) == 1 and not features.unknown(design.code(table)).any()


@given(st.integers(0, 1000), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_features_have_no_gaps_and_no_unit(seed, unit, origin):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(30, 3))).mask(rng.random((30, 3)) < rng.random(3) / 2)
    first, second = (
        features.matrix(design.code(own))
        for own in (table, unit * (table + origin))
        for design, features in [features_of(own)]
    )
    assert np.isfinite(first).all()
    assert_allclose(first, second, atol=1e-8)
