"""A spectrum learned from the data."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.gp.covariance.ladder import central_log_sills
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.tiles.bands import band_kernel
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests import reference


def learned(data, anisotropic=False, **options):
    covariance = bs.Multiscale(anisotropic)
    return bs.MaternField(data, "z", ("x", "y"), covariance=covariance, covariates=["c"], **options)


@pytest.fixture(scope="module")
def two_scales():
    """Short smooth waves, on long ones of far more variance."""
    data = reference.survey(2000, seed=3, nugget=0.01, length=0.04, nu=2.5)
    return data.assign(z=data["z"] + 4 * np.sin(5 * data["x"]) * np.cos(4 * data["y"]))


def test_one_table_gives_the_sum_of_many_materns():
    ranges, sills, points = (
        np.geomspace(1e-4, 2, 9),
        np.linspace(0.1, 2, 9),
        np.geomspace(1e-6, 5, 99),
    )
    theta = Parameters(sills, ranges, np.full(9, 3.5), np.zeros((9, 2)), np.array(0.0)).pack()
    expected = sills @ [reference.matern(points, 3.5, length) for length in ranges]
    found = MaternKernel(theta).matrix(np.zeros((1, 1)), points[:, None])[0]
    assert_allclose(found, expected, atol=1e-6)


def test_without_departures_the_ladder_is_the_central_one_and_resembles_its_matern(table):
    centre = {"sill": 2.0, "range": 0.1, "nu": 1.0}
    density = Density(form_of(learned(table, priors=centre | {"departure": 0})).pymc)
    theta = density.values(density.start)["theta"]
    rungs, lags = Parameters.unpack(theta), np.linspace(0, 0.4, 30)
    assert_allclose(
        np.log(rungs.sill), central_log_sills(np.log([2, 0.1, 1]), np.log(rungs.range))[0]
    )
    found = MaternKernel(theta).matrix(np.zeros((1, 1)), lags[:, None])[0]
    assert_allclose(found / 2, reference.matern(lags, 1.0, 0.1), atol=0.15)


@pytest.mark.parametrize(
    "priors", [None, {"nu": 1.0, "nugget": 0.1}, {"range": pm.Uniform.dist(0, 1)}]
)
def test_the_sheared_gradient_matches_finite_differences_and_keeps_volume(table, priors):
    optimum = form_of(learned(table, priors=priors)).optimum(flat=False, calibrate=True)
    x = optimum.mode.point + optimum.mode.root @ np.cos(np.arange(len(optimum.mode.point)))
    expected = reference.finite_gradient(lambda u: optimum.log_density(u)[0], x, 1e-5)
    assert_allclose(optimum.log_density(x)[1], expected, rtol=1e-4, atol=1e-4)
    if priors is None:

        def coordinates(values):
            logs = np.log([values[name] for name in ("sill", "range", "nu", "nugget")])
            return np.append(logs, values["departure"])

        assert abs(np.linalg.det(optimum.density.slopes(coordinates, x))) == pytest.approx(
            1, abs=1e-5
        )


def test_the_linear_likelihood_is_the_general_one(table):
    form = form_of(learned(table.assign(sd=table["x"]), error="sd"))
    density = Density(form.pymc)
    for x in density.start + np.random.default_rng(0).normal(size=(3, len(density.start))):
        general = band_kernel(density.values(x)["theta"], *form.likelihood.bands.ordinates.bands)[0]
        assert density.log_density(prior=False)(x)[0] == pytest.approx(general, rel=1e-7)


@pytest.mark.parametrize("n", [100, 700])
def test_it_samples_and_summarises_a_matern_field(table, n):
    fit = learned(table[:n]).sample(seed=1)
    assert list(fit.summary().index[:4]) == ["sill", "range", "nu", "nugget"]
    reference.assert_near(fit, {"sill": 1, "range": 0.2, "nu": 1.5, "nugget": 0.1, "beta[c]": 0.5})
    assert fit.summary()["ess"].min() > 400 and fit.idata.sample_stats["diverging"].sum() < 3
    assert_allclose(fit.idata.posterior["share"].sum("scale"), 1)
    assert len(fit.plot_scales().patches) == fit.idata.posterior.sizes["scale"]


def test_it_fits_the_long_waves_that_a_matern_misses(two_scales):
    plain = bs.MaternField(
        two_scales, "z", ("x", "y"), covariates=["c"], covariance=bs.Matern(2.5)
    ).map()
    assert "wavelengths" in plain.check().messages[0]
    assert learned(two_scales).map().check().table["p_value"].filter(like="wave").min() > 1e-3
    with pytest.raises(ValueError, match="no learned spectrum"):
        plain.plot_scales()


def test_it_takes_directions_and_the_exact_likelihood():
    data = reference.survey(600, seed=5, nugget=0.02, ratio=3, angle=40)
    reference.assert_near(learned(data, anisotropic=True).map(), {"ratio": 3, "angle": 40})
    exact, tiles = (learned(data[:200], likelihood=name).map() for name in ("exact", "tiles"))
    assert np.std(exact.predict(data[200:])["mean"] - tiles.predict(data[200:])["mean"]) < 0.15


def test_what_it_does_not_go_with(table):
    with pytest.raises(TypeError, match="cannot be in a sum"):
        bs.Matern() + bs.Multiscale()
    with pytest.raises(ValueError, match="True or False"):
        bs.Multiscale(1.5)
    with pytest.raises(ValueError, match="varying= does not go with"):
        learned(table, varying=["sill"])
    with pytest.raises(ValueError, match="flat=True"):
        learned(table).map(flat=True)
