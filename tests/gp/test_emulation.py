"""The search and the emulator of a latent field, where its likelihood has cliffs or two modes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesspec as bs
from bayesspec.gp.latent import emulation, exploration, false_modes
from bayesspec.gp.latent.correction import BandSums, TrueGradient, corrected_whittle, fit_correction
from bayesspec.gp.latent.emulator import Emulator
from bayesspec.gp.latent.fence import Fence
from bayesspec.inference.mode import optimise
from bayesspec.inference.other_modes import along_line
from bayesspec.models.base import form_of
from tests.one_matern import matern_field
from tests.reference import covariance, finite_gradient, gaussian

XY = ("x", "y")


@pytest.mark.parametrize("seed", range(5))
def test_one_point_on_a_cliff_leaves_the_gradient_elsewhere(seed):
    rng, pooled = np.random.default_rng(seed), BandSums(np.full(4, 50.0), np.full(4, 50.0))
    logs = rng.normal(size=(13, 6)) / pooled.scales
    truths = [TrueGradient(own, np.eye(6), pooled.gradient(own)) for own in logs]
    far = 3 * logs[0]
    truths[0] = TrueGradient(far, np.eye(6), 200 * pooled.gradient(far))
    correction = fit_correction(pooled, truths)
    _, by_band, by_features = corrected_whittle(np.ones(4), np.zeros(2), tuple(correction))
    assert np.linalg.norm(np.append(by_band, by_features) / pooled.scales) < 0.5  # the mode, in sds


def test_heights_along_a_line_follow_from_gradients():
    def two_wells(x):
        return -10 * (x[0] ** 2 - 1) ** 2 + 2 * x[0] - x[1] ** 2

    def gradient(x):
        return np.array([-40 * x[0] * (x[0] ** 2 - 1) + 2, -2 * x[1]])

    points = np.linspace([-1, 0.5], [1, -0.2], 6)
    line = along_line(gradient, points[0], points[-1])
    expected = [two_wells(x) - two_wells(points[0]) for x in points]
    np.testing.assert_allclose([line(x)[0] for x in points], expected, atol=1e-9)


@pytest.fixture(scope="module")
def counts():
    """A lasting pattern, and a weaker one that is new each year."""
    rng = np.random.default_rng(3)
    sites, year = rng.random((300, 2)), np.arange(300) % 5
    yearly = covariance(sites, sites, length=0.2) * (year[:, None] == year)
    field = gaussian(2 * covariance(sites, sites, length=0.3) + 0.5 * yearly, rng)
    return pd.DataFrame(sites, columns=XY).assign(year=year, z=rng.poisson(np.exp(1 + field)))


def test_the_higher_of_two_searches_is_kept_in_either_order(counts):
    made = form_of(
        matern_field(counts, "z", XY, family="poisson", time="year")
    ).observation.emulation
    best, prior = made.search, made.priors.density()
    lower = best._replace(mode=best.mode - 3 * (np.array(prior.labels) == "lasting_sill"))
    for searches in ((best, lower), (lower, best)):
        assert made._higher(prior, *searches).mode is best.mode


def test_a_peak_that_ends_astray_gives_way_to_a_sound_one(counts, monkeypatch):
    def fitted():
        return matern_field(counts, "z", XY, family="poisson").map()

    def astray(emulator, start, point):
        optimum, distance = optimum_from(emulator, start, point)
        seen.append(emulator)
        return optimum, distance if len(seen) < 3 else np.nan

    usual, optimum_from, seen = fitted().summary(), emulation._optimum_from, []
    monkeypatch.setattr(emulation, "_optimum_from", astray)
    monkeypatch.setattr(exploration.Effort, "is_calm", lambda *_: False)
    with pytest.warns(bs.BayesspecWarning, match="too irregular"):
        found = fitted().summary()
    assert found["estimate"].between(usual["lower"], usual["upper"]).all()


def test_a_plane_passes_through_the_valley_unless_that_cuts_off_a_known_vector():
    def vector(log):
        return np.array([np.exp(log), 0.0, 3.0])  # with entries that are fixed

    known = np.array([vector(-1), vector(1)])
    for valley, plane in ((2, 2), (0.5, 1)):
        fence = Fence.before(vector(5), vector(valley), known)
        assert fence.penalty(vector(-9)) == fence.penalty(vector(plane - 0.01)) == 0
        assert 0 < fence.penalty(vector(plane + 0.01)) < 0.01
        assert fence.penalty(vector(5)) == pytest.approx(300)
    assert Fence.before(vector(0.9), vector(0.5), known) is None


@pytest.fixture
def with_a_false_mode(counts, monkeypatch):
    """A model whose emulator, once corrected, gains 60 where the lasting part is faint."""
    explore, build = emulation.Emulation._explore, Emulator.build

    def build_with_a_bump(emulator):
        build(emulator)
        faint = pt.log(pm.modelcontext(None)["lasting_sill"]) + 6
        pm.Potential("bump", 60 * pt.exp(-(faint**2) / 4))

    def explore_and_spoil(made):
        explored = explore(made)
        monkeypatch.setattr(Emulator, "build", build_with_a_bump)
        return explored

    monkeypatch.setattr(emulation.Emulation, "_explore", explore_and_spoil)
    return matern_field(counts, "z", XY, family="poisson", time="year")


def test_a_false_peak_is_fenced_off(with_a_false_mode):
    explored = form_of(with_a_false_mode).observation.emulation.exploration
    density = explored.emulator.density()
    fenced, plain = (
        density.log_density(),
        replace(explored.emulator, fence=None).density().log_density(),
    )
    faint = np.where(np.array(density.labels) == "lasting_sill", -6, explored.mode)
    optimum = optimise(plain, [faint])
    assert plain(optimum)[0] > plain(explored.mode)[0] + 10
    assert fenced(explored.mode)[0] == pytest.approx(plain(explored.mode)[0])
    assert fenced(optimise(fenced, [optimum]))[0] < fenced(explored.mode)[0] + 1
    assert not explored.problems

    expected = finite_gradient(lambda u: fenced(u)[0], optimum, 1e-5)
    np.testing.assert_allclose(fenced(optimum)[1], expected, rtol=2e-3, atol=2e-3)


def test_a_peak_that_the_true_gradients_confirm_gives_a_warning(with_a_false_mode, monkeypatch):
    made = form_of(with_a_false_mode).observation.emulation
    assert not made.search.problems

    def spoiled_gradient(prior, search):
        log_density = search.emulator.density().log_density()
        return lambda x: log_density(x)[1]

    monkeypatch.setattr(made, "_true_gradient", spoiled_gradient)
    with pytest.warns(bs.BayesspecWarning, match="rival mode"):
        with_a_false_mode.map()


def test_a_fence_warns_if_it_cuts_a_plateau_or_runs_out_of_planes(counts):
    model = matern_field(counts, "z", XY, family="poisson", time="year")
    prior = form_of(model).observation.emulation.priors.density()
    mode, optimum = prior.start, prior.start - 5 * (np.array(prior.labels) == "lasting_sill")

    def problems(steepness, peaks):
        def line_to(end):
            return along_line(lambda x: steepness * (mode - x), mode, end)

        return " ".join(false_modes.fence_problems(prior, mode, peaks, line_to))

    assert "further in lasting_sill" in problems(0.1, [optimum])
    assert not problems(1, [optimum])
    assert "more false modes" in problems(1, [optimum] * 12)


def test_exploring_goes_on_while_stopping_would_warn():
    effort, surprises = exploration.Effort.of(20_000), [1.6, 5.3, 5.3, 0.6, 1.4]
    assert exploration.problems_of(surprises, True, "") and not effort.suffices(surprises)
    surprises.append(0.7)
    assert effort.suffices(surprises) and not exploration.problems_of(surprises, True, "")
