"""Predictions on the data's scale, against sums over a fine grid of the formulas themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayesspec.data.bounds import bounds_of
from bayesspec.families.base import Rows
from bayesspec.families.choice import FAMILIES
from bayesspec.families.damping import Tail
from bayesspec.families.predictive import Observation
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.results.support import Support

MEANS, SDS = np.array([[0.4], [0.7], [0.1]]), np.array([[0.5], [0.3], [0.6]])
MIXTURE = Mixture.equal(MEANS, SDS**2)
SHARES = (np.arange(300_000) + 0.5) / 300_000
U = np.sort((MEANS + SDS * stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)).ravel())


def damped(u, median, threshold):
    return np.exp(median) * np.logaddexp(0, u - threshold) / np.logaddexp(0, median - threshold)


def bent(u, width=0.1):
    return np.where(u < width, width * np.exp(np.minimum(u / width - 1, 0)), u)


CASES = {
    "plain": (None, Support(), lambda u: u),
    "log": ("log", Support(), np.exp),
    "damped": ("log", Support(Tail(threshold=0.8)), lambda u: damped(u, 0.4, 0.8)),
    "sqrt": ("sqrt", Support(), lambda u: np.maximum(u, 0) ** 2),
    "clipped": (None, Support(bounds=((0, 1, 0),)), lambda u: np.maximum(u, 0)),
    "bent": (None, Support(bounds=((0, 1, 0.1),)), bent),
    "share": (None, Support(bounds=((0, 1, 0.1), (1, -1, 0))), lambda u: np.minimum(bent(u), 1)),
}


@pytest.mark.parametrize("name", CASES)
def test_summaries_and_scores(name):
    transform, support, formula = CASES[name]
    law = support.predictive(transform, MIXTURE)
    y = formula(U + getattr(law.back, "shift", 0))
    assert_allclose(law.back(U[::999, None])[:, 0], y[::999], atol=1e-12)
    expected = [y.mean(), y.std(), *np.quantile(y, [0.025, 0.975, 0.5]), np.mean(y > 0.6)]
    assert_allclose(
        np.ravel(list(law.summaries(Wanted(limit=0.6)).values())), expected, rtol=1e-3, atol=1e-4
    )
    if transform is None:
        assert y.mean() == pytest.approx(0.4, abs=1e-4)
    for value in (-1.0, 0.05, 0.6, 9.0):
        scores = law.scores(np.array([value]))
        crps = np.mean(np.abs(y - value) - (2 * SHARES - 1) * y)
        assert scores["crps"].item() == pytest.approx(crps, rel=2e-3)
        assert scores["pit"].item() == pytest.approx(np.mean(y <= value), abs=1e-4)
    for value in (0.05, 0.6):
        low, high = (law.scores(np.array([value + step]))["pit"] for step in (-1e-6, 1e-6))
        assert_allclose(law.log_density(np.array([value])), np.log((high - low) / 2e-6), atol=1e-4)


@pytest.mark.parametrize(("name", "value"), [("sqrt", 0), ("clipped", 0), ("share", 1)])
def test_a_pile_has_a_probability(name, value):
    transform, support, formula = CASES[name]
    law = support.predictive(transform, MIXTURE)
    chance = np.mean(formula(U + getattr(law.back, "shift", 0)) == value)
    assert np.exp(law.log_density(np.array([value * 1.0]))) == pytest.approx(chance, abs=1e-4)
    assert law.summaries(Wanted(limit=-1))["exceedance"] == pytest.approx(1)
    assert law.summaries(Wanted(limit=1))["exceedance"] == 0 or name != "share"


@pytest.mark.parametrize("name", CASES)
def test_the_expected_reading_has_the_mean_of_a_reading(name):
    transform, support, _ = CASES[name]
    new = MIXTURE._replace(variances=SDS**2 + 0.3)
    law = support.predictive(transform, new, MIXTURE)
    found, reading = (
        law.summaries(Wanted(limit=0.6)),
        support.predictive(transform, new).summaries(Wanted()),
    )
    y = law.back(U[:, None])
    assert found["mean"] == pytest.approx(reading["mean"], rel=1e-5)
    assert_allclose([y.mean(), y.std()], [found["mean"][0], found["sd"][0]], rtol=2e-3)
    assert found["exceedance"] == pytest.approx(np.mean(y > 0.6), abs=1e-4)
    if transform is not None:  # the average of the readings, given the field
        noise = 0.3**0.5 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
        averaged = CASES[name][2](U[[7500, 150_000, -7500], None] + noise).mean(axis=1)
        assert_allclose(y[[7500, 150_000, -7500], 0], averaged, rtol=0.03)


@pytest.mark.parametrize("name", CASES)
def test_that_holds_where_the_noise_has_heavy_tails(name):
    transform, support, _ = CASES[name]
    field = Mixture.equal(np.full((4, 1), -0.2), np.full((4, 1), 0.1))
    new = field._replace(variances=field.variances + np.array([[0.01], [0.01], [0.01], [2]]))
    law = support.predictive(transform, new, field)
    found, reading = (
        law.summaries(Wanted(limit=0.3)),
        support.predictive(transform, new).summaries(Wanted()),
    )
    y = law.back(-0.2 + 0.1**0.5 * stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000))
    assert_allclose([found["mean"][0], y.mean()], reading["mean"][0], rtol=2e-3)
    assert found["exceedance"] == pytest.approx(np.mean(y > 0.3), abs=1e-3)


@given(st.floats(-30, 30), st.floats(0.001, 30), st.floats(0, 3), st.floats(-5, 40))
def test_under_a_log_a_mean_lies_within_its_limits(mean, sd, nugget, threshold):
    support = Support(Tail(threshold=threshold))
    found = support.expected("log", np.array([mean]), np.array([sd**2]), nugget).summaries(Wanted())
    assert found["lower"] <= found["mean"] <= found["upper"]


@given(st.floats(-3, 4), st.floats(1e-4, 5), st.sampled_from([0, 0.01, 0.4]))
def test_a_bounded_mean_is_the_kriged_one_unless_that_is_at_a_bound(mean, sd, width):
    new = Mixture.equal(np.array([[mean]]), np.array([[sd**2]]))
    found = Support(bounds=((0, 1, width),)).predictive(None, new).summaries(Wanted())
    assert 0 <= found["lower"] <= found["mean"] <= found["upper"]
    assert abs(found["mean"] - max(mean, 0)) < (1e-5 if mean > 0.1 * sd else 0.1) * sd


@pytest.mark.parametrize("variance", [0.01, 1.0, 9.0, 100.0])
@pytest.mark.parametrize("threshold", [-1.0, 2.0, 9.0])
def test_moments_of_a_damped_rate(variance, threshold):
    mean, variance, z = np.zeros(1), np.array([variance]), np.linspace(-9, 12, 20_001)
    damping = Tail(threshold=threshold).damping(mean, variance)
    rate, weights = damped(variance**0.5 * z, 0, damping.threshold), stats.norm.pdf(z) * 21 / 20_000
    for power in (1, 1.5, 2):
        assert_allclose(damping.moment(power, mean, variance), weights @ rate**power, rtol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma", "tweedie"])
def test_a_familys_distribution_with_a_damped_rate(name):
    family, y, z = FAMILIES[name](0.4, 1.5), np.array([1.0, 4, 40]), np.linspace(-8, 10, 6001)
    size = np.array([1.0, 2, 1])
    law = Observation.of(family, np.full(3, 0.5), np.full(3, 2.0), size, Tail(threshold=1.0))
    eta, weights = np.log(damped(0.5 + 2**0.5 * z, 0.5, 1.0)), stats.norm.pdf(z) * 18 / 6000
    rows = Rows.of(y, size).upright()
    assert_allclose(law.cdf(y), family.cdf(rows, eta) @ weights, atol=1e-4)
    densities = np.exp(family.log_density(rows, eta)) @ weights
    assert_allclose(law.log_density(y), np.log(densities), atol=5e-3)
    assert_allclose(law.moments()[0], size * (np.exp(eta) @ weights), rtol=1e-5)


Z = stats.norm.ppf((np.arange(300) + 0.5) / 300)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.exp(Z), [0]),
        (-np.exp(Z), [0]),
        (np.maximum(Z, 0), [0]),
        (stats.norm.cdf(Z), [0, 1]),
        (100 * stats.norm.cdf(Z), [0, 100]),
        (np.minimum(90 + 8 * Z, 100), [100]),
        (Z, []),
        (15 + 4 * Z, []),  # temperatures that happen to be positive
        (2 + 18 * stats.norm.cdf(Z), []),
        (1e4 + np.exp(Z), []),
    ],
)
def test_which_bounds_values_show(values, expected):
    assert [bound.value for bound in bounds_of(values)] == expected
