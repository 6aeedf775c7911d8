"""What every model and every way of fitting it promise."""

from functools import cache
from inspect import signature

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayesspec as bs
from bayesspec.models.base import source_of
from tests.released.cases import MODELS, SERIES
from tests.released.fitted import each, model_of

SUMMARIES = ["mean", "sd", "lower", "upper"]


@pytest.fixture(scope="module", params=each(MODELS))
def name(request):
    return request.param


@pytest.fixture(scope="module", params=["classical", "map", "sample"])
def method(request):
    return request.param


@cache
def fit_of(name, method):
    options = {
        "classical": MODELS[name].classical,
        "map": {},
        "sample": {"draws": 200, "tune": 150, "chains": 2},
    }
    return getattr(model_of(name), method)(**options[method], seed=1, progressbar=False)


@pytest.fixture
def fit(name, method, recwarn):
    """A published estimate on so few data may lie on a bound, and then it warns."""
    found = fit_of(name, method)
    assert {str(w.message) for w in recwarn if w.category is bs.BayesspecWarning} <= set(
        found.warnings
    )
    return found


def predict(name, fit, **options):
    """A cluster's label has no noise and no draws."""
    return fit.predict(MODELS[name].targets, **({} if name == "clusters" else options))


def test_the_model_is_a_pymc_model_with_a_potential(name):
    model = model_of(name)
    assert isinstance(model.pymc, pm.Model) and len(model.pymc.potentials) == 1
    assert repr(model).startswith(f"<{type(model).__name__} of ")


@pytest.mark.parametrize("name", each([n for n in MODELS if n not in ("lattice", "clusters")]))
def test_a_study_rebuilds_a_model_with_all_its_arguments(name):
    model = model_of(name)
    of_the_pair = {"x", "y", "x_error", "y_error"}  # their source holds them already
    assert set(source_of(model).arguments) == set(signature(type(model)).parameters) - of_the_pair


def test_summary(fit, method):
    table = fit.summary()
    assert isinstance(fit, bs.Fit) and fit.method == method
    assert list(table)[:4] == ["estimate", "sd", "lower", "upper"]
    assert table.index.is_unique and np.isfinite(table["estimate"]).all()
    assert table.index[0] in repr(fit) and table.index[0] in fit._repr_html_()
    if method != "classical":
        assert table["estimate"].between(table["lower"], table["upper"]).all()
    if method == "sample":
        assert table["r_hat"].max() < 1.15 and fit.idata.sample_stats["diverging"].mean() < 0.05
        assert (fit.idata.posterior.sizes["chain"], fit.idata.posterior.sizes["draw"]) == (2, 200)


def test_the_mode_lies_in_the_posterior(name, recwarn):
    mode, posterior = fit_of(name, "map").summary(), fit_of(name, "sample").summary()
    assert list(mode.index) == list(posterior.index)
    assert (abs(mode["estimate"] - posterior["estimate"]) < 3 * posterior["sd"]).all()


def test_predict(name, fit):
    found = predict(name, fit, draws=3, seed=1)
    if name == "clusters":
        np.testing.assert_allclose(found["membership"].sum("cluster"), 1)
        assert list(found["label"]) == list(fit.labels[:3])
        return
    assert found["mean"].shape == (3,) and found["draws"].shape == (3, 3)
    assert np.isfinite(found[[*SUMMARIES, "draws"]].to_dataarray()).all()
    assert ((found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all()
    xr.testing.assert_identical(found, predict(name, fit, draws=3, seed=1))
    latent = predict(name, fit, noise=False)
    np.testing.assert_allclose(latent["mean"], found["mean"])
    assert (latent["sd"] <= found["sd"]).all()


@pytest.mark.parametrize("name", each([n for n in MODELS if n != "clusters"]))
def test_a_limit_and_too_many_draws(name, recwarn):
    fit = fit_of(name, "map")
    upper = predict(name, fit)["upper"][0].item()
    assert predict(name, fit, limit=upper)["exceedance"][0] == pytest.approx(0.025, abs=1e-3)
    with pytest.raises(ValueError, match="So many joint draws"):
        predict(name, fit, draws=10**14)


@pytest.mark.parametrize("name", each([n for n in MODELS if n != "clusters"]))
def test_limits_at_another_level(name, recwarn):
    fit = fit_of(name, "map")
    found = predict(name, fit, level=0.8)
    assert found["upper"].attrs["level"] == 0.8
    for end, above in (("lower", 0.9), ("upper", 0.1)):
        chance = predict(name, fit, limit=found[end][0].item())["exceedance"][0]
        assert chance == pytest.approx(above, abs=1e-3)
    with pytest.raises(ValueError, match="level must be"):
        predict(name, fit, level=90)


def test_check_passes_data_that_follow_the_model(fit, method):
    check = fit.check()
    assert list(check.table) == ["statistic", "p_value", "misfit"] and len(check.table)
    assert check.table["p_value"].between(0, 1).all()
    assert check.ok or method == "classical"  # whose models are simpler than the data's


def test_check_fails_data_that_do_not(name, recwarn):
    if name == "clusters":
        wrong, aspect = bs.SeriesClusters(SERIES.T, n_clusters=1).classical(), "cluster 0"
    else:
        source = source_of(model_of(name))
        values = source.observed().to_numpy().copy()
        values.flat[::23] += 12 * np.nanstd(values)
        wrong, aspect = source.build(values).map(), "heavy tails"
    check = wrong.check()
    assert not check.ok and check.table.loc[aspect, "misfit"]
    assert len(check.messages) == check.table["misfit"].sum()
    assert all(message in repr(check) for message in check.messages)


def test_save_and_load(name, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bs.load(tmp_path / "fit.nc")
    assert type(again) is type(fit) and repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(again.check().table, fit.check().table)
    xr.testing.assert_equal(again.idata.posterior, fit.idata.posterior)
    xr.testing.assert_identical(*(predict(name, f, draws=2, seed=1) for f in (again, fit)))
