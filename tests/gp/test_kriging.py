import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayesspec.gp.kriging.conditional import local_weights
from bayesspec.runtime.messages import silenced
from tests import reference
from tests.one_matern import matern_field

KNOWN = {"sill": 1.0, "range": 0.2, "nu": 1.5, "nugget": 0.1}


def known_fit(data):
    return matern_field(data, "z", ("x", "y"), covariates=["c"], priors=KNOWN).map()


def dense_twin(data, new):
    sites, targets = data[["x", "y"]].to_numpy(), new[["x", "y"]].to_numpy()
    return reference.universal_kriging(
        reference.covariance(sites, sites) + 0.1 * np.eye(len(data)),
        reference.covariance(sites, targets),
        reference.covariance(targets, targets),
        np.column_stack([np.ones(len(data)), data["c"]]),
        data["z"].to_numpy(),
        np.column_stack([np.ones(len(new)), new["c"]]),
    )


def targets(n, low=0.0, high=1.0):
    return pd.DataFrame(
        np.random.default_rng(9).uniform(low, high, (n, 3)), columns=["x", "y", "c"]
    )


def test_small_data_are_kriged_exactly_even_with_repeated_sites():
    sites = np.random.default_rng(0).random((120, 2))
    data = reference.survey(200, seed=1, sites=np.vstack([sites, sites[:40], sites[:40]]))
    new = targets(30, -0.3, 1.3)
    mean, covariance = dense_twin(data, new)
    fit = known_fit(data)
    latent = fit.predict(new, noise=False)
    assert_allclose(latent["mean"], mean, atol=1e-6)
    assert_allclose(latent["sd"] ** 2, np.diag(covariance), atol=1e-6)
    assert_allclose(fit.predict(new)["sd"] ** 2, np.diag(covariance) + 0.1, atol=1e-6)


@pytest.mark.parametrize("gap", [False, True])
def test_neighbours_come_close_to_dense_kriging(gap):
    data = reference.survey(1500, seed=2)
    if gap:
        data = data[np.hypot(data["x"] - 0.5, data["y"] - 0.5) > 0.2]
    new = targets(200, 0.35, 0.65) if gap else targets(200)
    mean, covariance = dense_twin(data, new)
    found, sd = known_fit(data).predict(new), np.sqrt(np.diag(covariance) + 0.1)
    excess_error = np.mean(((found["mean"] - mean) / sd) ** 2)
    assert excess_error < 0.02  # the limit that docs/methods/matern.md states
    assert_allclose(found["sd"], sd, rtol=0.05)


@pytest.mark.parametrize("slow", [False, True])
def test_coefficients_come_close_to_dense_gls(slow):
    data = reference.survey(1500, seed=2)
    data = data.assign(c=data["x"]) if slow else data
    sites, x = data[["x", "y"]].to_numpy(), np.column_stack([np.ones(1500), data["c"]])
    solved = np.linalg.solve(reference.covariance(sites, sites) + 0.1 * np.eye(1500), x)
    covariance = np.linalg.inv(x.T @ solved)
    summary, sd = known_fit(data).summary(), np.sqrt(np.diag(covariance))
    assert (np.abs(summary["estimate"] - covariance @ solved.T @ data["z"]) < 0.4 * sd).all()
    assert_allclose(summary["sd"], sd, rtol=0.1)


def test_local_weights_solve_the_kriging_system():
    from bayesspec.gp.covariance.matern import MaternKernel

    rng = np.random.default_rng(0)
    sites, new, noise = rng.random((50, 2)), rng.random((70, 2)), rng.random(50)
    index = np.array([[-1, *rng.permutation(50)[:9], -1] for _ in new])
    weights, variance = local_weights(
        MaternKernel(np.array([1, 0.2, 1.5, 0, 0, 0])), sites, noise, index, new
    )
    for near, target, found, left in zip(index[:, 1:-1], new, weights, variance, strict=True):
        cross = reference.covariance(sites[near], target[None])[:, 0]
        solved = np.linalg.solve(
            reference.covariance(sites[near], sites[near]) + np.diag(noise[near]), cross
        )
        assert_allclose([*found, left], [0, *solved, 0, 1 - solved @ cross], atol=1e-7)


@pytest.mark.parametrize("n", [200, 1600])
def test_joint_draws_have_the_kriging_covariance(n):
    data = reference.survey(n, seed=4)
    new = pd.DataFrame({"x": [0.5, 0.52, 1.1, 1.15, 5], "y": 0.5, "c": [0, 0, 0, 0, 9.0]})
    _, covariance = dense_twin(data, new)
    found = known_fit(data).predict(new, noise=False, draws=4000, seed=1)
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(
        np.cov(found["draws"].T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.12
    )
    assert (np.abs(found["draws"].mean("draw") - found["mean"]) < 4 * sd / np.sqrt(4000)).all()


def test_the_posterior_carries_parameter_uncertainty(mode_fit, sampled_fit):
    far = pd.DataFrame({"x": [9.0], "y": [9.0], "c": [0.0]})
    with silenced():
        found, at_mode = sampled_fit.predict(far, draws=3000, seed=0), mode_fit.predict(far)
    assert found["sd"] > at_mode["sd"]
    assert float(found["draws"].std()) == pytest.approx(found["sd"].item(), rel=0.06)
