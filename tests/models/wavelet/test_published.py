"""The published likelihoods as Bayesian models: their slopes, and the bias of eq. (8)."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayesspec as bs
from bayesspec.runtime.messages import silenced
from examples.support import haar_fields
from tests.models.wavelet import reference as dense
from tests.reference import finite_gradient

XY = ["x", "y"]
RNG = np.random.default_rng(3)
SITES = RNG.random((200, 2))
FIELD = haar_fields.field(SITES, RNG)
FIELD["c"] += 3 * FIELD["x"]  # a covariate that the field can mimic
FIELD["z"] += 1.5 * FIELD["x"]
SURVEYS = haar_fields.surveys(SITES[:70], 6, RNG).query("t != 3")
SURVEYS = SURVEYS.assign(c=SURVEYS["c"] + 3 * SURVEYS["x"], z=SURVEYS["z"] + 1.5 * SURVEYS["x"])
BIASED = "published nugget is biased"
# Far from its data, a covariate's slope is all of a prediction's error.
far_covariate = pytest.mark.filterwarnings("ignore:The targets' 'c' is over")


def field(data=FIELD, **options):
    settings = {"covariates": ["c"], "likelihood": "published", "levels": (2, 3)}
    return bs.WaveletField(data, "z", XY, **settings | options)


def surveys(**options):
    settings = {"covariates": ["c"], "likelihood": "published", "levels": 4}
    return bs.WaveletSpaceTime(SURVEYS, "z", XY, "t", **settings | options)


def least_squares_sd(centred, covariance):
    return np.sqrt(centred @ covariance @ centred) / (centred @ centred)


@far_covariate
def test_a_fields_slope_has_the_error_of_least_squares():
    fit = field().map()
    e = fit.summary()["estimate"]
    covariance = dense.field_covariance(SITES, e["scale"], e["decay"]) + e["nugget"] * np.eye(200)
    expected = least_squares_sd((FIELD["c"] - FIELD["c"].mean()).to_numpy(), covariance)
    assert fit.summary()["sd"]["beta[c]"] == pytest.approx(expected, rel=0.05)
    with silenced():
        far = fit.predict(FIELD[:1].assign(c=1e4))
    assert far["sd"].item() == pytest.approx(1e4 * expected, 1e-3)


@far_covariate
@pytest.mark.parametrize("dynamics", ["autoregressive", "random_walk"])
def test_the_slope_of_surveys_has_the_error_of_least_squares(dynamics):
    fit = surveys(dynamics=dynamics).map()
    e = fit.summary()["estimate"]
    rho = e.get("persistence", 1.0)
    ratio = e["initial"] if dynamics == "random_walk" else 1 / (1 - rho**2)

    def law(level, centre):
        innovation = e["scale"] * (level + 1) ** -e["decay"]
        return rho, innovation, ratio * innovation

    sites, site = np.unique(SURVEYS[XY], axis=0, return_inverse=True)
    time, seen = SURVEYS["t"].to_numpy(), np.ones(len(SURVEYS), dtype=bool)
    covariance = dense.time_covariance(sites, site.ravel(), time, seen, law, 0.0)
    centred = (SURVEYS["c"] - SURVEYS.groupby("t")["c"].transform("mean")).to_numpy()
    expected = least_squares_sd(centred, covariance + e["nugget"] * np.eye(len(time)))
    assert fit.summary()["sd"]["beta[c]"] == pytest.approx(expected, rel=0.01)
    with silenced():
        far = fit.predict(SURVEYS[:1].assign(c=1e4))
    assert far["sd"].item() == pytest.approx(1e4 * expected, rel=1e-3)


@pytest.mark.filterwarnings(f"ignore:The {BIASED}")
@pytest.mark.parametrize("model", [field, surveys])
def test_the_flat_mode_is_classical_and_sampling_keeps_every_row(model):
    classical, flat = model().classical().summary(), model().map(flat=True).summary()
    assert "beta[c]" in flat.index
    assert_allclose(flat["estimate"], classical["estimate"], rtol=1e-3)
    drawn = model().sample(300, 200, 2, seed=1).summary()
    assert list(drawn.index) == list(classical.index)
    assert abs(drawn["estimate"]["beta[c]"] - 0.5) < 4 * drawn["sd"]["beta[c]"]


def test_calibration_keeps_the_field_at_level_q():
    fit = field(covariates=(), priors={"scale": 1.0, "decay": 2.5, "nugget": (1e-9, 1e9)}).map()

    def deviance(log_nugget):
        parameters = 1.0, 2.5, np.exp(log_nugget[0])
        return dense.equation_8(SITES, FIELD["z"].to_numpy(), 3, 99, *parameters)

    best = np.exp(minimize(deviance, [0.0]).x[0])
    assert fit.summary()["estimate"]["nugget"] == pytest.approx(best, rel=0.01)


def test_equation_8_as_it_stands_warns_where_its_bias_matters():
    rng = np.random.default_rng(0)
    sites = rng.random((1500, 2))
    rough = field(haar_fields.field(sites, rng, decay=1.5), levels=(4, 5))
    for fit in (rough.classical, lambda: rough.map(calibrate=False)):
        with pytest.warns(bs.BayesspecWarning, match=BIASED):
            assert fit().summary()["estimate"]["nugget"] > 0.25
    nugget = rough.map().summary().loc["nugget"]
    assert abs(nugget["estimate"] - 0.2) < 3.5 * nugget["sd"]
    smooth = field(haar_fields.field(sites, rng, decay=5), levels=(4, 5))
    assert not smooth.classical().warnings


def test_signal_to_noise():
    rng = np.random.default_rng(1)
    clean = haar_fields.field(rng.random((3000, 2)), rng, nugget=0)
    noisy = clean.assign(z=clean["z"] + 0.5 * rng.normal(size=3000))
    fit = bs.WaveletField(noisy, "z", XY, covariates=["c"]).map()
    truth = (clean["z"] - 0.5 * clean["c"]).var() / 0.25
    assert fit.signal_to_noise() == pytest.approx(truth, rel=0.2)
    shifted = SURVEYS.assign(z=SURVEYS["z"] + 100 * SURVEYS["t"])
    moved = bs.WaveletSpaceTime(shifted, "z", XY, "t", covariates=["c"]).classical(4)
    assert moved.signal_to_noise() == pytest.approx(surveys().classical().signal_to_noise(), 1e-3)


def test_the_public_equation_18_is_the_models_potential():
    columns = SURVEYS[XY], SURVEYS["z"], SURVEYS["t"]
    ordinates = bs.haar_time_ordinates(*columns, covariates=SURVEYS[["c"]], levels=4)
    vector = pt.dvector()
    named = {name: vector[k] for k, name in enumerate(["scale", "decay", "persistence", "nugget"])}
    term = bs.haar_time_loglik(ordinates, **named, mean_step=None)
    outputs = [term, pytensor.grad(term, vector), surveys().loglik(**named, calibrate=False)]
    evaluate = pytensor.function([vector], outputs, mode="FAST_COMPILE")
    at = np.array([0.8, 2.0, 0.6, 0.3])
    value, gradient, own = evaluate(at)
    assert value == pytest.approx(own, rel=1e-10)
    assert_allclose(gradient, finite_gradient(lambda x: evaluate(x)[0], at), rtol=1e-5)
    with pytest.raises(ValueError, match="mean_step=None"):
        bs.haar_time_loglik(ordinates, **named, mean_step=1.0)
    with pytest.raises(TypeError, match="needs mean_step"):
        bs.haar_time_loglik(bs.haar_time_ordinates(*columns), **named, mean_step=None)
