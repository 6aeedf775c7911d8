"""Expectation propagation against a textbook twin, and its emulator against it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

from bayesspec.families.base import Rows
from bayesspec.families.counts import Bernoulli, NegativeBinomial, Poisson
from bayesspec.families.measurements import Gaussian
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.gp.kriging.solver import DenseSolver, GroupedSolver
from bayesspec.gp.latent import propagation
from bayesspec.gp.latent.propagation import Gaussians, LatentData, ParameterSet, Propagation
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests.one_matern import matern_field
from tests.reference import covariance, expectation_propagation, finite_gradient, gaussian

NORMALS = np.linspace(-8, 8, 401)
PRIOR = np.array([1e-3, 0.04])


def observed(kind, n, seed=0):
    """Some sites are repeated, with other covariates."""
    rng = np.random.default_rng(seed)
    sites, x = rng.random((n, 2)), np.column_stack([np.ones(n), rng.normal(size=n)])
    sites[-n // 8 :] = sites[: len(sites[-n // 8 :])]
    eta = x @ [0.2, 0.5] + gaussian(covariance(sites, sites) + 0.05 * np.eye(n), rng)
    y = rng.random(n) < expit(eta) if kind is Bernoulli else rng.poisson(np.exp(eta))
    rows = Rows.of(y.astype(float), np.ones(n))
    if kind is Gaussian:
        rows = Rows(np.maximum(eta, 0), np.ones(n), -1 * (eta < 0), np.zeros(n))
    return sites, x, rows


def twin(kind, sites, x, rows, sill, length, nu, noise):
    def log_density(i, eta):
        if kind is Bernoulli:
            return -np.logaddexp(0, (1 - 2 * rows.y[i]) * eta)
        if kind is Poisson:
            return rows.y[i] * eta - np.exp(eta)
        if kind is NegativeBinomial:
            return stats.nbinom._logpmf(rows.y[i], 1 / noise, 1 / (1 + noise * np.exp(eta)))
        z = (rows.y[i] - eta) / np.sqrt(noise)
        return stats.norm._logcdf(z) if rows.side[i] else -(z**2 + np.log(noise)) / 2

    matrix = covariance(sites, sites, sill, length, nu) + x / PRIOR @ x.T
    return expectation_propagation(
        matrix + noise * kind.noise_is_latent * np.eye(len(x)), log_density
    )


def run(kind, sites, x, rows, parameters, dense=True):
    """With the gradient in the parameters."""
    here, *nearby = (
        ParameterSet(MaternKernel(isotropic_vector(*own)), kind(own[-1]))
        for own in parameters + 1e-6 * np.eye(5, 4, -1)
    )
    start = Gaussians(np.zeros(len(x)), np.ones(len(x)))
    found = Propagation(
        LatentData(
            sites,
            x,
            rows,
            0.0,
            PRIOR,
            DenseSolver() if dense else GroupedSolver(),
            np.zeros(len(x)),
        ),
        here,
        start,
    )
    found = found.run_ep(here, start, nearby)
    assert found.converged
    return found, found.changes / 1e-6


@pytest.mark.parametrize("kind", [Bernoulli, Poisson, NegativeBinomial, Gaussian])
def test_the_evidence_its_gradient_and_the_means_are_those_of_the_textbook(kind, monkeypatch):
    monkeypatch.setattr(propagation, "_TOLERANCE", 1e-5)
    data, parameters = observed(kind, 40), np.array([1.3, 0.25, 1.2, 0.3])
    found, gradient = run(kind, *data, parameters)
    expected = finite_gradient(lambda own: twin(kind, *data, *own)[0], parameters, 1e-3)
    np.testing.assert_allclose(gradient, expected, rtol=2e-3, atol=2e-3)
    other = np.array([0.4, 0.1, 0.7, 0.6])
    rise = twin(kind, *data, *other)[0] - twin(kind, *data, *parameters)[0]
    assert run(kind, *data, other)[0].log_evidence - found.log_evidence == pytest.approx(
        rise, abs=0.01
    )
    mean = found.field + data[1] @ found.coefficients + kind(0.3).nugget * found.tilt.score
    np.testing.assert_allclose(mean, twin(kind, *data, *parameters)[1], atol=1e-3)


def information(sites, found, parameters):
    """That of the pseudo-data on the parameters' logs, plus a prior's."""
    noise = found.tilt.pseudo.variance - parameters[-1]
    here, *nearby = (
        covariance(sites, sites, *own[:3]) + np.diag(noise + own[-1])
        for own in parameters * (1 + 1e-4 * np.eye(5, 4, -1))
    )
    inverse = np.linalg.inv(here)
    slopes = np.array([inverse @ (other - here) / 1e-4 for other in nearby])
    return np.einsum("aij,bji->ab", slopes, slopes) / 2 + np.eye(4) / 1.5**2


@pytest.mark.parametrize("kind", [Bernoulli, Poisson, Gaussian])
def test_cells_agree_with_the_dense_solution(kind):
    data, parameters = observed(kind, 1200), np.array([1.0, 0.2, 1.5, 0.05])
    (dense, slope), (cells, own) = (run(kind, *data, parameters, d) for d in (True, False))
    assert cells.log_evidence == pytest.approx(dense.log_evidence, abs=2)
    sd = np.sqrt(dense.cavity.variance)
    assert np.std((cells.cavity.mean - dense.cavity.mean) / sd) < 0.05
    assert np.std(np.log(cells.cavity.variance / dense.cavity.variance)) < 0.01
    spread = np.linalg.norm(dense.factor, axis=1)
    assert (np.abs(cells.coefficients - dense.coefficients) < 0.1 * spread).all()
    np.testing.assert_allclose(np.linalg.norm(cells.factor, axis=1), spread, rtol=0.05)
    error, precision = (own - slope) * parameters, information(data[0], dense, parameters)
    assert np.sqrt(error @ np.linalg.solve(precision, error)) < 0.5  # in posterior sds


@pytest.fixture(scope="module")
def presence():
    sites, x, rows = observed(Bernoulli, 150, 3)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "c": x[:, 1], "z": rows.y})
    x[:, 1] = stats.zscore(x[:, 1])
    model = matern_field(table, "z", ("x", "y"), covariates=["c"], family="bernoulli")
    return model, (sites, x, rows)


def test_map_finds_the_mode_where_pseudo_data_overstate_their_information():
    """So they do for presence under a large sill, and the search's first steps are too short."""
    rng = np.random.default_rng(1)
    sites = rng.random((200, 2))
    present = rng.random(200) < expit(gaussian(covariance(sites, sites, 12, 0.15), rng))
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(z=present)
    model = matern_field(table, "z", ("x", "y"), family="bernoulli", priors={"nu": 1.5})
    found, search = model.map().summary(), form_of(model).observation.search
    prior = search.evidence.priors.density()

    def loss(x):
        evidence = search.evidence.at(prior, x, search.state.cavity)[0].log_evidence
        return -evidence - prior.log_density()(x)[0]

    mode = np.exp(minimize(loss, search.mode, method="Nelder-Mead", tol=0.01).x)
    np.testing.assert_allclose(found["estimate"][["sill", "range"]], mode, rtol=0.1)


def test_the_potential_follows_the_marginal_likelihood_over_the_posterior(presence):
    model, data = presence
    draws = model.sample(400, 150, 2, seed=1).idata.posterior
    drawn = np.array([draws[name].values.ravel()[::80] for name in ("sill", "range", "nu")]).T
    emulated = Density(form_of(model).pymc).log_density(prior=False)
    errors = [emulated(np.log(own))[0] - twin(Bernoulli, *data, *own, 0)[0] for own in drawn]
    assert np.std(errors) < 0.1


@pytest.mark.parametrize("options", [{"family": "tweedie"}, {"family": "poisson", "time": "t"}])
def test_the_potentials_gradient(options):
    sites, _, rows = observed(Poisson, 120)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": rows.y, "t": np.arange(120) % 6})
    if options["family"] == "tweedie":
        table["z"] = np.random.default_rng(0).gamma(rows.y)
    optimum = form_of(matern_field(table, "z", ("x", "y"), **options)).optimum(False, True)
    u = optimum.mode.point + optimum.mode.root @ np.random.default_rng(0).normal(
        size=len(optimum.mode.root)
    )
    expected = finite_gradient(lambda v: optimum.log_density(v)[0], u, 1e-4)
    np.testing.assert_allclose(optimum.log_density(u)[1], expected, rtol=2e-3, atol=2e-3)


def test_a_tweedies_dispersion_is_told_from_a_rough_field():
    """Most rows are zeros that tell nothing, as beyond a species' depths."""
    rng = np.random.default_rng(6)
    sites, c = rng.random((400, 2)), rng.random(400)
    mean = np.exp(3 - 10 * c + gaussian(covariance(sites, sites, length=0.04, nu=0.5), rng))
    amounts = rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "c": c, "z": amounts})
    fit = matern_field(table, "z", ("x", "y"), covariates=["c"], family="tweedie").map()
    truth = pd.Series({"sill": 1, "power": 1.5, "dispersion": 1})
    found = fit.summary().loc[truth.index]
    assert truth.between(found["lower"], found["upper"]).all() and not fit.warnings
