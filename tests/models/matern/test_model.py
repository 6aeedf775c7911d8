import dataclasses

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayesspec as bs
from tests import reference
from tests.one_matern import matern_field
from tests.reference import assert_near

TRUTH = pd.Series(
    {"sill": 1, "range": 0.2, "nu": 1.5, "nugget": 0.1, "beta[intercept]": 3, "beta[c]": 0.5}
)


def test_both_methods_recover_the_truth(mode_fit, sampled_fit):
    assert list(mode_fit.summary().columns) == ["estimate", "sd", "lower", "upper"]
    assert list(sampled_fit.summary().index) == list(TRUTH.index)
    assert_near(mode_fit, TRUTH)
    assert_near(sampled_fit, TRUTH)
    assert sampled_fit.summary()["ess"].min() > 400
    assert sampled_fit.summary()["r_hat"].max() < 1.02


def test_idata_is_native_and_a_copy(sampled_fit):
    idata = sampled_fit.idata
    assert idata.posterior["beta"].dims == ("chain", "draw", "covariate")
    assert "beta[c]" in az.summary(idata).index
    idata.posterior["sill"].values[:] = 0
    assert sampled_fit.idata.posterior["sill"].min() > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        sampled_fit.anything = 1


def test_a_seed_repeats_the_draws(table, sampled_fit):
    again = matern_field(table, "z", ("x", "y"), covariates=["c"]).sample(seed=1)
    pd.testing.assert_frame_equal(again.summary(), sampled_fit.summary())


def test_the_likelihood_is_a_potential(table):
    model = matern_field(table, "z", ("x", "y")).pymc
    assert isinstance(model, pm.Model)
    assert [rv.name for rv in model.free_RVs] == ["sill", "range", "nu", "nugget"]
    assert len(model.potentials) == 1 and not model.observed_RVs


def test_exact_flat_mode_is_restricted_maximum_likelihood():
    data = reference.survey(150, seed=2)
    sites, x = data[["x", "y"]].to_numpy(), np.column_stack([np.ones(150), data["c"]])

    def loss(logs):
        sill, length, nugget = np.exp(logs)
        matrix = reference.covariance(sites, sites, sill, length) + nugget * np.eye(150)
        return -reference.restricted_loglik(matrix, x, data["z"].to_numpy())

    model = bs.MaternField(
        data, "z", ("x", "y"), covariates=["c"], covariance=bs.Matern(nu=1.5), likelihood="exact"
    )
    expected = np.exp(minimize(loss, np.log([1, 0.2, 0.1])).x)
    assert_allclose(model.map(flat=True).summary()["estimate"][:3], expected, rtol=1e-3)


def test_the_coefficients_follow_every_draw_of_the_covariance():
    ratios = []
    for seed in range(8):
        data = reference.survey(80, seed, length=0.4, nu=0.5)
        model = bs.MaternField(data, "z", ("x", "y"), covariates=["c"], covariance=bs.Matern(0.5))
        draws = model.sample(seed=seed).idata.posterior
        sites, x = data[["x", "y"]].to_numpy(), np.column_stack([np.ones(80), data["c"]])
        ratios.append(reference.coefficient_widths_over_dense(draws, sites, x, data["z"]))
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.05)


def test_a_small_survey_is_served_nearly_as_well_as_by_the_exact_likelihood():
    data = reference.survey(150, seed=6)
    tiles, exact = (
        bs.MaternField(
            data, "z", ("x", "y"), covariates=["c"], covariance=bs.Matern(1.5), likelihood=kind
        )
        .map()
        .summary()
        for kind in ("tiles", "exact")
    )
    assert (np.abs(tiles["estimate"] - exact["estimate"]) < exact["sd"]).all()
    assert (tiles["sd"] < 1.6 * exact["sd"]).all()


@pytest.mark.parametrize(("ratio", "angle"), [(2, 120), (8, 30)])
def test_anisotropy(ratio, angle):
    data = reference.survey(1200, seed=7, length=0.1, nugget=0.02, ratio=ratio, angle=angle)
    covariance = bs.Matern(anisotropic=True)
    fit = bs.MaternField(data, "z", ("x", "y"), covariates=["c"], covariance=covariance).map()
    assert_near(fit, {"ratio": ratio, "angle": angle, "range": 0.1, "nu": 1.5})
    assert fit.summary()["sd"]["angle"] < 6
    assert len(fit.plot_covariance().lines) == 2


def test_nested_components():
    rng = np.random.default_rng(8)
    sites = rng.random((2000, 2))
    matrix = reference.covariance(sites, sites, 0.5, 0.03) + reference.covariance(
        sites, sites, 2, 0.3
    )
    data = {
        "x": sites[:, 0],
        "y": sites[:, 1],
        "z": reference.gaussian(matrix + 0.02 * np.eye(2000), rng),
    }
    fit = bs.MaternField(data, "z", ("x", "y"), covariance=bs.Matern(1.5) + bs.Matern(1.5)).map()
    assert_near(fit, {"sill[0]": 0.5, "range[0]": 0.03, "sill[1]": 2, "range[1]": 0.3})
    single = bs.MaternField(data, "z", ("x", "y"), covariance=bs.Matern(1.5)).map()
    assert any("a sum of Matérns" in message for message in single.check().messages)
    assert fit.check().ok


def test_categories_are_dummy_coded(table):
    soil = np.random.default_rng(0).choice(["clay", "loam", "sand"], len(table))
    data = table.assign(soil=soil, z=table["z"] + 2 * (soil == "sand"))
    fit = matern_field(data, "z", ("x", "y"), covariates=["c", "soil"]).map()
    assert_near(fit, {"beta[soil=loam]": 0, "beta[soil=sand]": 2})
    assert_allclose(
        fit.predict(data[soil == "sand"])["mean"], fit.predict(data)["mean"][soil == "sand"]
    )
    with pytest.raises(ValueError, match="never saw: 'peat'"):
        fit.predict(data.assign(soil="peat"))


def test_a_transform_comes_back_on_the_data_scale(table, mode_fit):
    data = table.assign(z=np.exp(table["z"]))
    found = (
        matern_field(data, "z", ("x", "y"), covariates=["c"], transform="log")
        .map()
        .predict(data[:9])
    )
    logs = mode_fit.predict(table[:9])
    assert_allclose(found["upper"], np.exp(logs["upper"]), rtol=1e-5)
    assert_allclose(found["mean"], np.exp(logs["mean"] + logs["sd"] ** 2 / 2), rtol=1e-5)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_one_and_three_coordinates(dimensions):
    rng = np.random.default_rng(3)
    sites = rng.random((600, dimensions))
    data = pd.DataFrame(sites)
    data["z"] = reference.gaussian(reference.covariance(sites, sites) + 0.1 * np.eye(600), rng)
    assert_near(matern_field(data, "z", range(dimensions)).map(), {"range": 0.2, "nugget": 0.1})


def test_a_field_on_the_whole_globe():
    rng = np.random.default_rng(4)
    raw = np.column_stack(
        [rng.uniform(20, 380, 800), np.degrees(np.arcsin(rng.uniform(-1, 1, 800)))]
    )
    chords = 2 * 6371 * np.sin(reference.haversine(raw, raw) / (2 * 6371))
    z = reference.gaussian(reference.matern(chords, 1.5, 2500) + 0.05 * np.eye(800), rng)
    fit = matern_field({"lon": raw[:, 0], "lat": raw[:, 1], "z": z}, "z", ("lon", "lat")).map()
    assert_near(fit, {"range": 2500, "nugget": 0.05})
    at_pole = fit.predict({"lon": [0, 123], "lat": [90, 90]})["mean"]
    assert at_pole[0] == pytest.approx(float(at_pole[1]))
