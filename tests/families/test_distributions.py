"""Each family against SciPy, and its integrals against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

from bayesspec.families.amounts import Gamma, LogNormal, Tweedie
from bayesspec.families.base import Rows
from bayesspec.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from bayesspec.families.measurements import Gaussian, Student
from bayesspec.families.predictive import Expectation, Observation
from bayesspec.families.shares import Beta


class CompoundPoisson:
    """Tweedie's distribution, as the sum that defines it."""

    def __init__(self, mean, dispersion, power, unit):
        mean, self.k = np.asarray(mean / unit)[..., None], np.arange(1, 1500)
        self.count = mean ** (2 - power) / (dispersion * (2 - power))
        scale = unit * dispersion * (power - 1) * mean ** (power - 1)
        self.amounts = stats.gamma(self.k * (2 - power) / (power - 1), scale=scale)

    def logpdf(self, y):
        if y == 0:
            return -self.count[..., 0]
        return logsumexp(stats.poisson.logpmf(self.k, self.count) + self.amounts.logpdf(y), -1)

    def cdf(self, y):
        some = stats.poisson.pmf(self.k, self.count) * self.amounts.cdf(y)
        return np.exp(-self.count[..., 0]) + some.sum(axis=-1)

    def sf(self, y):
        return (stats.poisson.pmf(self.k, self.count) * self.amounts.sf(y)).sum(axis=-1)


# A family, a size, some values, and its distribution given eta.
CASES = {
    "bernoulli": (Bernoulli(), 1, [0, 1], lambda e: stats.bernoulli(expit(e))),
    "binomial": (Binomial(), 40, [0, 3, 40], lambda e: stats.binom(40, expit(e))),
    "poisson": (Poisson(), 2.5, [0, 2, 900], lambda e: stats.poisson(2.5 * np.exp(e))),
    "negative_binomial": (
        NegativeBinomial(0.4),
        2.5,
        [0, 2, 90],
        lambda e: stats.nbinom(2.5, 1 / (1 + np.exp(e))),
    ),
    "gamma": (Gamma(0.4), 2.5, [0.01, 1, 60], lambda e: stats.gamma(2.5, scale=np.exp(e))),
    "lognormal": (
        LogNormal(0.25),
        2.5,
        [0.01, 1, 60],
        lambda e: stats.lognorm(0.5, scale=2.5 * np.exp(e - 0.125)),
    ),
    "beta": (Beta(0.1), 1, [1e-6, 0.3, 0.97], lambda e: stats.beta(10 * expit(e), 10 * expit(-e))),
    "tweedie": (
        Tweedie(0.8, 1.4, 3.0),
        2.5,
        [0, 0.1, 4, 700],
        lambda e: CompoundPoisson(2.5 * np.exp(e), 0.8, 1.4, 3.0),
    ),
    "student": (Student(0.09, 4.0), 1, [-9, 0.2, 2], lambda e: stats.t(4, e, 0.3)),
    "gaussian": (Gaussian(0.09), 1, [-3, 0.2], lambda e: stats.norm(e, 0.3)),
}
ETA = np.linspace(-3, 4, 9)


def rows_of(y, size, count=1):
    return Rows.of(np.full(count, float(y)), np.full(count, float(size)))


@pytest.mark.parametrize("name", CASES)
def test_densities_and_distribution_functions(name):
    family, size, values, twin = CASES[name]
    for y in values:
        rows, own = rows_of(y, size, len(ETA)), twin(ETA)
        expected = own.logpmf(y) if family.discrete else own.logpdf(y)
        np.testing.assert_allclose(family.log_density(rows, ETA), expected, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(family.cdf(rows, ETA), own.cdf(y), atol=1e-6)


@pytest.mark.parametrize("name", [n for n in CASES if CASES[n][0].link.name != "identity"])
def test_slopes_are_the_derivatives(name):
    family, size, values, _ = CASES[name]
    for y in values:
        rows = rows_of(y, size, len(ETA))
        low, middle, high = (family.log_density(rows, ETA + h) for h in (-1e-3, 0, 1e-3))
        score, curvature = family.slopes(rows, ETA)
        np.testing.assert_allclose(score, (high - low) / 2e-3, rtol=1e-5, atol=1e-5)
        if family.log_concave:
            np.testing.assert_allclose(curvature, (2 * middle - low - high) / 1e-6, 1e-4, 1e-4)


@pytest.mark.parametrize("name", CASES)
@given(st.floats(-5, 6), st.floats(-2, 2.5), st.integers(0, 3))
def test_tilted_moments_match_a_fine_grid(name, mean, log_sd, which):
    family, size, values, _ = CASES[name]
    mean /= 2 if name == "beta" else 1  # a share at the far end from its field gives two modes
    rows, sd = rows_of(values[which % len(values)], size), np.exp(log_sd)
    eta = np.linspace(min(mean - 9 * sd, -15), max(mean + 9 * sd, 15), 100_001)
    logs = family.log_density(rows.upright(), eta[None])[0] + stats.norm.logpdf(eta, mean, sd)
    weights = np.exp(logs - logsumexp(logs))
    centre = weights @ eta
    variance = weights @ (eta - centre) ** 2
    found = family.tilted(rows, np.array([mean]), np.array([sd**2]))
    assert found.log_mass[0] == pytest.approx(logsumexp(logs) + np.log(eta[1] - eta[0]), abs=1e-3)
    assert found.mean[0] == pytest.approx(centre, abs=2e-3 * variance**0.5)
    assert found.variance[0] == pytest.approx(variance, rel=5e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("mean", "sd"), [(0.0, 2.0), (-2.5, 0.6), (3.0, 0.6), (0.5, 0.1)])
def test_tilted_moments_of_a_limit_match_a_fine_grid(name, side, mean, sd):
    family, size, values, distribution = CASES[name]
    limit = values[(len(values) - 1) // 2 + (name == "bernoulli" and side > 0)]
    rows = rows_of(limit, size)._replace(side=np.array([side]))
    eta = mean + sd * np.linspace(-14, 14, 801)
    given = distribution(eta)
    tail = given.cdf(limit) if side < 0 else given.sf(limit - family.discrete)
    weights = tail * stats.norm.pdf(eta, mean, sd) * (eta[1] - eta[0])
    centre = np.average(eta, weights=weights)
    variance = np.average((eta - centre) ** 2, weights=weights)
    found = family.tilted(rows, np.array([mean]), np.array([sd**2]))
    assert found.log_mass[0] == pytest.approx(np.log(weights.sum()), abs=5e-3)
    assert found.mean[0] == pytest.approx(centre, abs=5e-3 * variance**0.5)
    assert found.variance[0] == pytest.approx(variance, rel=0.01)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma"])
def test_a_limit_far_beyond_the_field_still_pulls_it(name):
    family, size, _, distribution = CASES[name]
    eta = np.linspace(-2, 6, 4001)
    logs = np.log(distribution(eta).sf(150 - family.discrete) + 1e-300) - (eta / 0.1) ** 2 / 2
    rows = rows_of(150, size)._replace(side=np.array([1]))
    found = family.tilted(rows, np.zeros(1), np.array([0.01]))
    expected = np.average(eta, weights=np.exp(logs - logs.max()))
    assert expected > 0.5 and found.mean[0] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("mean", "sd"), [(-1.0, 0.7), (4.0, 0.5), (1.0, 0.01)])
def test_the_predictive_distribution_matches_draws(name, mean, sd):
    family, size, _, _ = CASES[name]
    rng, count = np.random.default_rng(0), 200_000
    draws = np.sort(family.draw(rng.normal(mean, sd, count), np.full(count, float(size)), rng))
    own = Observation(family, np.array([mean]), np.array([sd**2]), np.array([float(size)]))
    first, second = own.moments()
    assert first[0] == pytest.approx(draws.mean(), abs=0.012 * draws.std())
    assert second[0] == pytest.approx(draws.var(), rel=0.15 if name == "student" else 0.05)
    for share in (0.025, 0.5, 0.975):
        level = own.quantile(share)[0]
        assert np.mean(draws < level - 1e-11) - 0.004 < share < np.mean(draws <= level) + 0.004
        assert own.exceedance(level)[0] == pytest.approx(np.mean(draws > level), abs=0.004)
        apart = 2 * draws @ (2 * np.arange(count) - count + 1) / count**2
        crps = np.abs(draws - level).mean() - apart / 2
        assert own.crps(np.array([level]))[0] == pytest.approx(crps, rel=0.02, abs=1e-3)


@pytest.mark.parametrize("family", [Poisson(0.6), Binomial(0.6)])
def test_the_expected_response_averages_over_the_nugget(family):
    one, rng = np.ones(1), np.random.default_rng(0)
    eta = rng.normal(-1, 0.5, 4000)[:, None] + 0.6**0.5 * stats.norm.ppf(np.arange(0.5, 999) / 999)
    expected = 7 * (np.exp(eta) if family.name == "poisson" else expit(eta)).mean(axis=1)
    own = Expectation(family, -one, 0.25 * one, 7 * one)
    np.testing.assert_allclose(np.ravel(own.moments()), [expected.mean(), expected.var()], 0.12)
    assert own.quantile(0.9)[0] == pytest.approx(np.quantile(expected, 0.9), rel=0.05)
    assert own.exceedance(own.quantile(0.9)[0])[0] == pytest.approx(0.1)
    whole = Observation(family, -one, 0.85 * one, 7 * one)
    np.testing.assert_allclose(own.moments()[0], whole.moments()[0])
