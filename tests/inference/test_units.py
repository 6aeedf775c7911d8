import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.models.asynchronous import likelihood as relation
from bayesspec.models.base import form_of
from bayesspec.models.panel import likelihood as panel_likelihood
from tests.models.asynchronous.test_likelihood import dense, setting
from tests.models.panel.reference import field_covariance, panel
from tests.one_matern import matern_field
from tests.studies.test_simulated import GRID, MODELS, TABLE, XY


@pytest.mark.parametrize(
    "build",
    [
        lambda: matern_field(TABLE, "z", XY),
        lambda: bs.LatticeField(GRID, covariance=bs.Matern(nu=0.5)),
        lambda: bs.WaveletField(TABLE, "z", XY),
        lambda: bs.WaveletSpaceTime(TABLE, "z", XY, "t", priors={"mean_step": 1e6}),
        MODELS["clusters"],
    ],
)
def test_the_terms_sum_to_the_potential(build):
    model, rng, gaps = build(), np.random.default_rng(0), []
    density, units = Density(form_of(model).pymc), model._form.units()
    for point in density.start + 0.3 * rng.normal(size=(2, len(density.start))):
        terms = units.terms(density.values(point)["theta"], rng)
        gaps.append(terms.sum() - density.log_density(prior=False)(point)[0])
    assert len(terms) == len(units.labels) > 3 and gaps[0] == pytest.approx(gaps[1], abs=1e-4)


def test_a_panels_terms_are_dense_conditional_densities():
    data = panel(6, 20)
    mean = bs.StationPanel(
        data, "z", XY, "t", "id", regions="zone", trends=None, intercepts="centred", coupled=False
    )._form.mean
    theta = np.array([1, 2, 0.7, 1, 1, 1, 1, 0.2, 0.1, 0, 0.3])
    time, name = data["t"].to_numpy(), data["id"].to_numpy(str)
    drift = 0.2 * np.exp(-0.1 * np.abs(time[:, None] - time)) * (name[:, None] == name)
    precision = np.linalg.inv(field_covariance(data, data) + drift + 0.3 * np.eye(len(data)))
    solved, expected = precision @ (data["z"] - data.groupby("id")["z"].transform("mean")), []
    for own in time == np.unique(time)[:, None]:
        covariance = np.linalg.inv(precision[own][:, own])
        expected.append(multivariate_normal(cov=covariance).logpdf(covariance @ solved[own]))
    assert_allclose(panel_likelihood.time_terms(mean, theta, np.random.default_rng(0)), expected)


def test_a_relations_terms_are_dense_conditional_densities():
    _, theta, data = setting(0, 0.7)
    precision = np.linalg.inv(dense(theta, data)[0])
    variance = 1 / np.diag(precision)
    expected = norm.logpdf(precision @ data.value * variance, scale=np.sqrt(variance))
    assert_allclose(relation.reading_terms(theta, data), expected[-len(data.bend) :], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_arviz_prefers_the_true_mean(tmp_path):
    fits = {
        name: bs.WaveletField(TABLE, "z", XY, covariates=own).sample(
            250, 100, 2, seed=1, log_likelihood=True
        )
        for name, own in (("without", []), ("with", ["c"]))
    }
    fits["with"].save(tmp_path / "fit.nc")
    fits["with"] = bs.load(tmp_path / "fit.nc")
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "with"


@pytest.mark.parametrize("name", ["panel", "relation", "clusters"])
def test_terms_are_labelled_and_saved(name, tmp_path):
    model = MODELS[name]()
    if name == "panel":
        data = panel(6, 12).assign(
            t=lambda d: pd.Timestamp("2024", tz="Asia/Tokyo") + pd.to_timedelta(d["t"], "D")
        )
        model = bs.StationPanel(data, "z", XY, "t", "id")
    with pytest.warns(bs.BayesspecWarning, match="ESS|R-hat|diverg"):
        model.sample(10, 30, 2, seed=1, log_likelihood=True).save(tmp_path / "fit.nc")
    terms = bs.load(tmp_path / "fit.nc").idata.log_likelihood["data"]
    assert terms.dims[2] in ("time", "reading", "series") and np.isfinite(terms).all()


def test_a_form_without_units_says_so_at_once():
    with pytest.raises(ValueError, match="cross_validate instead"):
        matern_field(TABLE, "z", XY, likelihood="exact").sample(log_likelihood=True)
