import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from bayesspec.results.scores import scores
from tests import reference
from tests.one_matern import matern_field


def misfits(data):
    table = matern_field(data, "z", ("x", "y"), covariates=["c"]).map().check().table
    return set(table.index[table["misfit"]])


def test_the_true_model_passes(sampled_fit):
    assert sampled_fit.check().ok
    assert "No misfit" in repr(sampled_fit.check())


def test_misfits_are_named(table):
    noise = np.random.default_rng(0).normal(size=len(table))
    assert "skewness" in misfits(table.assign(z=np.exp(table.z)))
    assert "even variance" in misfits(table.assign(z=table.z + noise * (table.x > 0.5)))
    assert "direction" in misfits(reference.survey(1000, 0, nugget=0.01, length=0.1, ratio=3))


def test_names_are_escaped_in_html(table):
    data = table.rename(columns={"z": "<script>", "c": "<img>"})
    fit = matern_field(data, "<script>", ("x", "y"), covariates=["<img>"]).map()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "<script>" not in fit._repr_html_() and "<img>" not in fit._repr_html_()


def test_plots_draw_on_the_given_axes(table, sampled_fit):
    grid = xr.Dataset({"c": 0.0}, {"x": np.linspace(0, 1, 5), "y": np.linspace(0, 1, 4)})
    a, b, c = plt.subplots(3)[1]
    assert sampled_fit.plot_spectrum(ax=a) is a
    assert sampled_fit.plot_covariance(ax=b) is b
    assert b.lines[0].get_ydata()[0] == pytest.approx(
        float(sampled_fit.idata.posterior["sill"].median()), rel=0.1
    )
    assert sampled_fit.plot_map(grid, "sd", ax=c) is c
    np.testing.assert_allclose(c.collections[0].get_array(), sampled_fit.predict(grid)["sd"])
    assert len(sampled_fit.plot_map(sampled_fit.predict(table)).collections[0].get_offsets()) == 700


def test_scores_match_their_definitions():
    found = scores(
        xr.Dataset({"mean": 1.0, "sd": 2.0, "lower": -3.0, "upper": 5.0}), np.array([6.0])
    )
    normal = stats.norm(1, 2)
    crps = integrate.quad(lambda v: (normal.cdf(v) - (v > 6)) ** 2, -20, 20, points=[6])[0]
    assert found == pytest.approx(
        {"rmse": 5, "mae": 5, "crps": crps, "interval_score": 48, "coverage": 0, "bias": -5}
    )
