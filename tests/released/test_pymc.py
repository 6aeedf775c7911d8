"""Every form of every model goes into PyMC, and comes back from draws made there."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayesspec as bs
from bayesspec.models.base import form_of, source_of
from tests.reference import finite_gradient
from tests.released.cases import (
    MODELS,
    PLACES,
    SITES,
    XY,
)
from tests.released.fitted import FORMS, each, mode_of, model_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
CALIBRATED = ["matern", "matern auto", "matern nested", "lattice SAR", "wavelet published"]


def numpy_function(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def assert_alike(found, expected, sds):
    """Means within `sds`, and the logs of the intervals' widths within as much."""
    found, expected = found.summary(), expected.summary()
    assert list(found.index) == list(expected.index)
    assert ((found["estimate"] - expected["estimate"]).abs() <= sds * expected["sd"]).all()
    widths = [table["upper"] - table["lower"] for table in (found, expected)]
    np.testing.assert_allclose(np.log(widths[0] / widths[1]), 0, atol=sds)


@pytest.mark.parametrize("name", each(FORMS))
def test_a_fits_own_draws_give_its_parameters_back(name):
    model, fit = model_of(name), mode_of(name)
    drawn = fit.idata.posterior.isel(draw=slice(64))
    back = model.from_posterior(drawn)
    assert type(back) is type(fit)
    assert list(back.summary().index) == list(fit.summary().index)
    drawn_afresh = {"beta", "trend", "mean_trend", "season", "x_trend", "variation"}
    for variable in set(drawn) - drawn_afresh:
        found, given = back.idata.posterior[variable], drawn[variable]
        if variable == "angle":
            found, given = (np.exp(2j * np.radians(angle)) for angle in (found, given))
        np.testing.assert_allclose(found, given, rtol=1e-6, atol=1e-9, err_msg=variable)


@pytest.mark.parametrize("name", each(["matern", "matern nested", "matern several"]))
def test_a_samples_own_draws_give_its_predictions_back(name):
    model, targets = model_of(name), FORMS[name].targets
    fit = model.sample(100, 100, 2, seed=1)
    found, expected = model.from_posterior(fit.idata).predict(targets), fit.predict(targets)
    for column in ("mean", "sd"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", each(FORMS))
def test_the_calibrated_model_has_the_density_that_sample_draws_from(name):
    model = model_of(name)
    graph, optimum = model.calibrated(), form_of(model).optimum(False, True)
    logp = graph.logp()
    evaluate = numpy_function(graph.value_vars, [logp, pytensor.grad(logp, graph.value_vars[0])])
    z = 0.3 * np.random.default_rng(0).normal(size=len(optimum.mode.point))
    value, gradient = optimum.log_density(optimum.mode.point + optimum.mode.root @ z)
    found = evaluate(z)
    assert found[0] == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(found[1], gradient @ optimum.mode.root, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", each(["matern", "clusters"]))
def test_plain_pymc_gives_the_posterior_and_the_predictions_of_sample(name):
    model, targets = model_of(name), MODELS[name].targets
    with model.calibrated():
        idata = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    fit, own = model.from_posterior(idata), model.sample(500, 300, 2, seed=1)
    assert_alike(fit, own, 0.4)
    assert ("calibrated" in repr(fit)) == ("calibrated" in repr(own))
    found, expected = fit.predict(targets), own.predict(targets)
    if name == "clusters":
        np.testing.assert_allclose(found["membership"], expected["membership"], atol=0.05)
    else:
        assert (abs(found["mean"] - expected["mean"]) < 0.15 * expected["sd"]).all()
        np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.1)


@pytest.mark.parametrize("name", each(CALIBRATED))
def test_pymc_has_its_named_priors_and_the_density_that_sample_draws_from(name):
    model = model_of(name)
    graph, optimum = model.pymc, form_of(model).optimum(False, True)
    assert [rv.name for rv in graph.free_RVs] == list(dict.fromkeys(optimum.density.labels))
    u = optimum.mode.point + optimum.mode.root @ np.linspace(-1, 1, len(optimum.mode.point))
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in optimum.density.shapes])
    parts = np.split(optimum.density.reparameterisation(u)[0], ends[:-1])
    values = map(np.reshape, parts, optimum.density.shapes)
    found = numpy_function(graph.value_vars, graph.logp())(*values)
    assert found == pytest.approx(optimum.log_density(u)[0], rel=1e-8)


def test_the_calibrated_model_can_be_sent_to_another_process():
    graph = model_of("matern").calibrated()
    copy, point = pickle.loads(cloudpickle.dumps(graph)), {"whitened": np.ones(3)}
    values = [m.compile_logp(mode="FAST_COMPILE")(point) for m in (graph, copy)]
    assert values[0] == values[1]


@pytest.mark.parametrize("name", each(CALIBRATED))
@pytest.mark.parametrize("calibrate", [True, False])
def test_loglik_is_the_models_own_likelihood(name, calibrate):
    model = model_of(name)
    optimum = form_of(model).optimum(False, calibrate)
    density = optimum.density
    u = optimum.mode.point + optimum.mode.root @ np.random.default_rng(0).normal(
        size=len(density.start)
    )
    values = density.values(u)
    sizes = {rv.name: values[rv.name].shape for rv in density.model.free_RVs}
    vector, given, start = pt.dvector(), {}, 0
    for variable, shape in sizes.items():
        given[variable] = vector[start : start + shape[0]] if shape else vector[start]
        start += shape[0] if shape else 1
    term = model.loglik(**given, calibrate=calibrate)
    evaluate = numpy_function([vector], [term, pytensor.grad(term, vector)])
    at = np.concatenate([values[variable].ravel() for variable in sizes])
    expected = density.log_density(prior=False, adjustment=optimum.adjustment)(u)[0]
    assert evaluate(at)[0] == pytest.approx(expected, rel=1e-8)
    slopes = finite_gradient(lambda v: evaluate(v)[0], at)
    np.testing.assert_allclose(evaluate(at)[1], slopes, rtol=1e-3, atol=1e-3)


def test_loglik_takes_vectors_for_components_and_names_what_it_needs():
    model = bs.MaternField(SITES, "z", XY, covariance=bs.Matern(0.5) + bs.Matern(1.5))
    given = {"sill": [1.0, 2.0], "range": [0.1, 0.3], "nugget": 0.2}
    ordinates = bs.tile_ordinates(SITES[list(XY)], SITES["z"])
    terms = (
        model.loglik(**given, calibrate=False),
        bs.tile_loglik(ordinates, **given, nu=[0.5, 1.5]),
    )
    assert np.subtract(*numpy_function([], list(terms))()) == pytest.approx(0, abs=1e-8)
    with pytest.raises(TypeError, match=r"takes sill\[0\], range\[0\]"):
        model.loglik(sill=[1.0, 2.0])
    with pytest.raises(ValueError, match="an entry for each"):
        model.loglik(**given | {"sill": 1.0})


def test_draws_of_one_point_krige_as_that_point_does():
    point = {"sill": 1.3, "range": 0.25, "nugget": 0.1}
    draws = {name: np.full((2, 8), value) for name, value in point.items()}
    fixed = bs.MaternField(
        SITES, "z", XY, covariates=["c"], covariance=bs.Matern(1.0), priors=point
    )
    found = model_of("matern").from_posterior(draws | {"other": np.zeros((2, 8, 3))})
    for name in ("mean", "sd"):
        np.testing.assert_allclose(found.predict(PLACES)[name], fixed.map().predict(PLACES)[name])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"range": None}, "no draws of 'range'"),
        ({"sill": -np.ones((2, 8))}, "impossible"),
        ({"nugget": np.ones((2, 8, 3))}, "each draw has 3"),
        ({"sill": np.ones(8)}, "chain and draw"),
    ],
)
def test_bad_draws_are_named(change, words):
    draws = dict.fromkeys(("sill", "range", "nugget"), np.ones((2, 8))) | change
    with pytest.raises((TypeError, ValueError), match=words):
        model_of("matern").from_posterior({k: v for k, v in draws.items() if v is not None})


@pytest.mark.parametrize("name", each([*MODELS, "matern several", "matern globe"]))
def test_replicates_resemble_the_data_and_arviz_plots_them(name, tmp_path):
    model = model_of(name)
    assert "posterior_predictive" not in mode_of(name).idata
    model.map(posterior_predictive=30).save(tmp_path / "fit.nc")
    idata = bs.load(tmp_path / "fit.nc").idata
    observed = source_of(model).observed().to_numpy().T.ravel()
    found = np.concatenate([values.to_numpy() for values in idata.observed_data.values()])
    np.testing.assert_allclose(found, observed[np.isfinite(observed)])
    for variable, values in idata.observed_data.items():
        replicates = idata.posterior_predictive[variable]
        assert replicates.shape == (1, 30, len(values))
        assert 0.5 < replicates.std(values.dims).median() / values.std() < 2
        assert abs(replicates.median() - values.median()) < values.std()
    if az.__version__.startswith("0."):
        az.plot_ppc(idata)
    else:
        az.plot_ppc_dist(idata, num_samples=10)
