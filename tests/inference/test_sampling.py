"""The sampler's second tries, and rival modes, on densities whose answers are known."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from bayesspec.inference import sampling
from bayesspec.inference.density import Density
from bayesspec.inference.mode import Mode
from bayesspec.inference.posterior import Optimum, find_optimum
from bayesspec.inference.rows import as_dataset
from bayesspec.inference.sampling import sample_posterior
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


def test_the_optimisers_starts_report_a_rival_of_like_height():
    found = find_optimum(two_modes(1), restarts=8)
    assert found.mode.point == pytest.approx([1], abs=0.02)
    assert "rival mode, 0.37 times as high, where x is -0.99 instead of 0.99" in found.problems[0]
    assert not find_optimum(two_modes(8), restarts=8).problems


def test_chains_in_two_modes_report_the_rival():
    density = two_modes(0)
    wide = Mode(np.array([0.5]), np.array([[0.3]]), True)
    wide_enough = Optimum(density, density.log_density(), wide, None, ())
    assert "rival mode" in sampled(wide_enough, chains=16).optimum.problems[0]
