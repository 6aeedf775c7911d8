"""The sampler's second tries, and rival modes, on densities whose answers are known."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit

from bayesspec.inference import sampling
from bayesspec.inference.density import Density
from bayesspec.inference.mode import Mode
from bayesspec.inference.posterior import Optimum, find_optimum, laplace_solution
from bayesspec.inference.rows import as_dataset
from bayesspec.inference.sampling import sample_posterior
from bayesspec.results.estimates import estimates_of
from bayesspec.runtime.compat import convergence


def sampled(optimum, target_accept=0.9, chains=4):
    sizes = {"draws": 300, "tune": 200, "chains": chains}
    return sample_posterior(
        optimum, **sizes, target_accept=target_accept, rng=np.random.default_rng(0)
    )


def least_ess(solution):
    return float(convergence(as_dataset({"u": solution.points}))[0]["u"].min())


def two_modes(log_ratio):
    """At -1 and at 1, with the second higher by `log_ratio`."""
    with pm.Model() as model:
        x, ratio = pm.Normal("x", 0, 1), pm.Data("ratio", float(log_ratio))
        pm.Potential("both", pt.logaddexp(-50 * (x + 1) ** 2, ratio - 50 * (x - 1) ** 2))
    return Density(model)


def test_chains_below_the_bar_run_again_in_smaller_steps_and_keep_the_true_spread(monkeypatch):
    covariance = np.array([[4.0, 1.8], [1.8, 1.0]])
    precision = np.linalg.inv(covariance)

    def gaussian(u):
        return -u @ precision @ u / 2, -precision @ u

    optimum = Optimum(two_modes(0), gaussian, Mode(np.zeros(2), np.eye(2), True), None, ())
    # Whether a hard density falls below the usual bar is a matter of luck, so the bar is raised.
    monkeypatch.setattr(sampling, "_POOR_SHARE", 10.0)
    monkeypatch.setattr(sampling, "_ENOUGH", np.inf)
    once, again = sampled(optimum, 0.89), sampled(optimum)
    assert again.points.shape == once.points.shape == (4, 300, 2)
    assert again.stats["diverging"].shape == (4, 300)
    assert again.stats["acceptance_rate"].mean() > 0.95
    assert least_ess(again) > 2 * least_ess(once)
    np.testing.assert_allclose(np.cov(again.points.reshape(-1, 2).T), covariance, rtol=0.2)


def share_on_the_right(solution):
    return (solution.points > 0).mean()


def test_the_modes_that_the_optimisers_starts_find_are_weighed():
    found = find_optimum(two_modes(1), restarts=8)
    assert found.mode.point == pytest.approx([1], abs=0.02)
    assert not found.problems
    for solution in (laplace_solution(found, np.random.default_rng(0)), sampled(found)):
        assert share_on_the_right(solution) == pytest.approx(expit(1), abs=0.04)
        assert np.abs(solution.points).std() == pytest.approx(0.1, rel=0.1)
    assert not find_optimum(two_modes(8), restarts=8).other_modes


def test_the_modes_that_chains_find_are_weighed():
    density = two_modes(1)
    start = Mode(np.array([0.99]), np.array([[0.3]]), True)  # so wide that chains start in both
    found = sampling._modes_of_chains(
        Optimum(density, density.log_density(), start, None, ()),
        np.array([[[0.8]], [[-1.2]], [[-0.7]]]),
        as_dataset({"lp": np.zeros((3, 1))}),
    )
    assert [mode.point[0] for mode in found] == pytest.approx([0.99, -0.99], abs=0.01)


@pytest.mark.parametrize("shape", [3, 6])
def test_laplace_draws_follow_a_skewed_posterior(shape):
    """The log of a Gamma variable, which is the precision of a second one."""
    with pm.Model() as model:
        pm.Normal("effect", 0, tau=pm.Gamma("precision", shape, 1))
    found = find_optimum(Density(model))
    draws = laplace_solution(found, np.random.default_rng(0)).draws()["precision"]
    plain = np.exp(found.mode.point[0] - 1.96 * found.mode.root[0, 0])
    errors = stats.gamma(shape).cdf([np.quantile(draws, 0.025), plain]) - 0.025
    assert abs(errors[0]) < errors[1] / 2
    assert np.median(draws) == pytest.approx(stats.gamma(shape).median(), rel=0.08)


def test_a_mode_that_was_not_reached_has_no_intervals():
    found = find_optimum(two_modes(8))
    found = replace(found, mode=replace(found.mode, converged=False))
    solution = laplace_solution(found, np.random.default_rng(0))
    draws = as_dataset({"x": solution.draws()["x"]})
    table = estimates_of(solution, draws, draws.isel(chain=0, draw=0)).table()
    assert table[["sd", "lower", "upper"]].isna().all(axis=None)
