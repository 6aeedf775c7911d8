import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.base import form_of
from bayesspec.models.panel.criterion import criterion_kernel
from tests.models.panel.reference import eight_steps, field_covariance, panel
from tests.models.published import assert_at_home_in_pymc, assert_saves
from tests.reference import finite_gradient

DATA = panel()
DECAYS = {"space_decay": 2.0, "time_decay": 0.7}
ABOUT_35 = DATA.assign(z=DATA["z"] + 29.5)


def network(data=DATA, **options):
    settings = {"covariates": ["c"], "seasons": "part", "regions": "zone", **options}
    return bs.StationPanel(data, "z", ("x", "y"), "t", "id", **settings)


def published(data=DATA, **options):
    return network(data, **{"likelihood": "published", "priors": DECAYS, **options})


def test_the_flat_mode_is_the_literal_eight_steps_and_warns_of_their_weights():
    model = published(threshold=5.5)
    with pytest.warns(bs.BayesspecWarning, match="weights depend on the response"):
        fit = model.map(flat=True)
    assert "weights depend" in fit.warnings[0]
    effects, sill, wet = eight_steps(DATA, (2, 0.7), 5.5)
    found = fit.summary()["estimate"]
    assert_allclose(found[effects.index], effects["estimate"], rtol=1e-3)
    assert_allclose(found[["sill", "nugget[dry]", "nugget[wet]"]], [sill, sill, wet], rtol=1e-3)
    assert_allclose(found, model.classical().summary()["estimate"][found.index], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The published fit fixes the decays")
@pytest.mark.parametrize(
    "options",
    [
        {"priors": None},
        {"seasons": None, "trends": "common"},
        {"seasons": None, "trends": None, "covariates": []},
        {"priors": DECAYS | {"sill": 1.0, "nugget": 0.4}},
    ],
)
def test_the_flat_mode_equals_classical(options):
    model = published(**options)
    flat, classical = model.map(flat=True), model.classical()
    found = flat.summary()["estimate"]
    assert set(classical.summary().index) - set(found.index) == {*DECAYS} | (
        {"sill", "nugget[dry]", "nugget[wet]"} if "sill" in (options.get("priors") or {}) else set()
    )
    assert_allclose(found, classical.summary()["estimate"][found.index], rtol=1e-3)
    for name in ("mean", "sd"):
        assert_allclose(flat.predict(DATA[:9])[name], classical.predict(DATA[:9])[name], rtol=1e-3)


def test_decays_from_the_grid_warn():
    with pytest.warns(bs.BayesspecWarning, match="best values on a grid, 2 in space"):
        published(priors={"space_decay": 2.0}).map()


def test_a_nugget_on_its_bound_is_named_as_in_the_summary():
    calm = DATA["z"].where(DATA["part"] == "dry", 5 + 0.5 * DATA["c"])
    level = calm.groupby([DATA["id"], DATA["part"]]).transform("mean")
    with pytest.warns(bs.BayesspecWarning, match=r"'nugget\[wet\]' is on a bound"):
        fit = published(DATA.assign(z=calm - level)).map(flat=True)
    assert not any("excess_ratio" in words or "priors=" in words for words in fit.warnings)


def test_the_gradient():
    data = form_of(published(threshold=5.5)).criterion.data
    at = np.array([0.8, 1.7, 0.3, -0.2, 0.1, 0.5])
    slopes = finite_gradient(lambda v: criterion_kernel(v, *data)[0], at)
    assert_allclose(criterion_kernel(at, *data)[1], slopes, rtol=1e-5)


def test_the_calibration_is_the_dense_sandwich_of_the_estimating_equations():
    form = form_of(published())
    sill, ratio = form.limit.theta[0], form.criterion.unit[-1]
    wet = (DATA["part"] == "wet").to_numpy()
    omega = field_covariance(DATA, DATA, 1, **DECAYS) + np.diag(np.where(wet, ratio, 1))
    own = np.zeros_like(omega)
    own[np.ix_(wet, wet)] = np.linalg.inv(omega[np.ix_(wet, wet)])
    forms = [np.linalg.inv(omega), own @ own]  # each equation is a quadratic form in the errors
    slope = np.array([[np.sum(f * by) for by in (omega, sill * np.diag(wet))] for f in forms])
    spread = [[2 * sill**2 * np.trace(f @ omega @ g @ omega) for f in forms] for g in forms]
    trends = pd.get_dummies(DATA["zone"]).mul(DATA["t"], axis=0)
    z = np.column_stack([pd.get_dummies(DATA["id"]), trends, DATA["c"], wet]).astype(float)
    absorbed = sill * z @ np.linalg.solve(z.T @ forms[0] @ z, z.T)
    bias = [np.sum(f * absorbed) for f in forms]
    spread += np.outer(bias, bias)
    expected = np.linalg.solve(slope, np.linalg.solve(slope, spread).T)
    curvature, covariance = form.criterion.moments(form.mean)
    found = np.linalg.solve(curvature, np.linalg.solve(curvature, covariance).T)
    assert_allclose(found[:2, :2], expected, rtol=1e-5)


def test_a_sampled_fit_predicts_checks_and_saves(tmp_path):
    model = published()
    fit = model.sample(200, 100, 2, seed=1)
    assert "calibrated" in repr(fit)
    summary, classical = fit.summary(), model.classical().summary()["estimate"]
    assert (abs(summary["estimate"] - classical[summary.index]) < summary["sd"]).all()
    assert_allclose(
        fit.predict(DATA[:9])["mean"], model.classical().predict(DATA[:9])["mean"], atol=0.15
    )
    assert_saves(fit, DATA[:9], tmp_path)


def test_it_is_at_home_in_pymc():
    assert_at_home_in_pymc(published())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drift": True}, "no drift=True"),
        ({"coupled": True}, "no coupled=True"),
        ({"covariance": bs.Matern()}, "no covariance="),
        ({"error": "sd"}, "no error="),
        ({"intercepts": "spatial"}, "no intercepts="),
        ({"priors": {"time_decay": (0.1, 1)}}, "no prior for 'time_decay'"),
        ({"priors": {"nugget": (0.1, 1)}}, "no prior for 'nugget'"),
        ({"priors": {"sill": 1.0}}, "Fix both or neither"),
        ({"priors": {"trend_sd": 1.0}}, "Unknown prior"),
        ({"threshold": "high"}, "threshold must be"),
        ({"likelihood": "exact", "threshold": 35.0}, "has no weights"),
        ({"likelihood": "paper"}, "not known"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        published(**options)


def test_the_weights_are_equal_unless_a_threshold_is_given():
    model = network(ABOUT_35, priors=DECAYS)
    default, chosen = model.classical(), model.classical(threshold=35)
    pd.testing.assert_frame_equal(default.summary(), model.classical(threshold=1e9).summary())
    assert not default.summary().equals(chosen.summary())
    assert not default.warnings and not chosen.warnings
    own = published(ABOUT_35, threshold=35.0, priors=DECAYS).classical()
    pd.testing.assert_frame_equal(own.summary(), chosen.summary())
