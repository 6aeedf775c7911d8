"""Smooths, groups and offsets against dense twins, and with every other option."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from bayesspec.models.field import mean as mean_module
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.terms.likelihood import terms_kernel
from bayesspec.models.field.terms.working import WorkingData
from examples.support import terms
from examples.support.terms import FORMULA, XY
from tests import reference

WHOLE = terms.survey(np.random.default_rng(0), rows=260, levels=(15, 8))
TABLE, NEW = WHOLE[:250], WHOLE[250:]


def model_of(formula=FORMULA, table=TABLE, **options):
    return bs.MaternField(table, formula, XY, **{"covariance": bs.Matern(1.5)} | options)


@pytest.fixture(scope="module")
def model():
    return model_of()


@pytest.fixture(scope="module")
def fit(model):
    return model.map()


def dense_parts(fit, table, values):
    """X, and the covariance of the field and of all the blocks, at a table's rows."""
    design, points = fit._observations.design, table[list(XY)].to_numpy()
    bends = fit._mean.blocks[0].columns(None, Inputs(points, z=design.code(table)))
    added = values["sd[s(a)]"] ** 2 * bends @ bends.T
    for name in "gh":
        added += values[f"sd[1|{name}]"] ** 2 * np.equal.outer(*[table[name].to_numpy()] * 2)
    field = reference.covariance(points, points, values["sill"], values["range"], 1.5)
    return np.c_[np.ones(len(table)), table[["a", "b"]]], field + added


def dense_loglik(fit, values):
    x, matrix = dense_parts(fit, TABLE, values)
    return reference.restricted_loglik(matrix + values["nugget"] * np.eye(250), x, TABLE["v"])


def test_the_truth_is_recovered(fit):
    reference.assert_near(fit, terms.TRUTH | {"nugget": 0.25})
    effect = fit.effect("a")
    truth = terms.curve(effect["a"]) - terms.curve(TABLE["a"]).mean()
    assert (np.abs(effect["mean"] - truth) < 3 * effect["sd"]).all()
    assert effect["sd"].max() < 0.3
    assert_allclose(fit.effect("a", TABLE["a"])["mean"].mean(), 0, atol=1e-9)
    assert fit.check().ok


def test_predictions_are_dense_kriging_and_a_new_level_adds_its_variance(fit):
    e, new = fit.summary()["estimate"], NEW.assign(g=[99, 99, 98, *NEW["g"][3:]])
    (x, full), old, ahead = dense_parts(fit, pd.concat([TABLE, new]), e), np.s_[:250], np.s_[250:]
    full += e["nugget"] * np.eye(260)
    mean, covariance = reference.universal_kriging(
        full[old, old], full[old, ahead], full[ahead, ahead], x[old], TABLE["v"], x[ahead]
    )
    found = fit.predict(new, draws=4000, seed=1)
    assert_allclose(found["mean"], mean, atol=2e-4)
    assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=2e-4)
    assert_allclose(np.cov(found["draws"].T), covariance, atol=0.08)
    without = fit.predict(new.drop(columns="g"), noise=False)
    assert_allclose(without["mean"][:3], mean[:3], atol=2e-4)
    left = np.diag(covariance)[:3] - e["nugget"] - e["sd[1|g]"] ** 2
    assert_allclose(without["sd"][:3] ** 2, left, rtol=1e-3)


def test_the_likelihood_of_the_sds_is_the_dense_one(model, fit):
    """One at a time it is exact. Together, and with the field's, it is near."""
    density = Density(form_of(model_of(likelihood="exact")).pymc)
    centre = np.log(fit.summary()["estimate"][density.labels].to_numpy())

    def both(step):
        values = dict(zip(density.labels, np.exp(centre + step), strict=True))
        return density.log_density(prior=False)(centre + step)[0], dense_loglik(fit, values)

    at_mode = np.array(both(0))
    for step in np.vstack([0.7 * np.eye(6)[3:], -0.7 * np.eye(6)[3:]]):
        assert np.subtract(*(both(step) - at_mode)) == pytest.approx(0, abs=0.1)
    sds = fit.summary()["sd"][density.labels].to_numpy() / np.exp(centre)
    for step in sds * np.random.default_rng(0).normal(size=(10, 6)):
        assert np.subtract(*(both(step) - at_mode)) == pytest.approx(0, abs=0.3)


def test_the_gradient_of_the_terms(model):
    expansion = form_of(model).likelihood._expansion._replace(weights=np.array([1, 0.4, 0.8]))
    for seed in range(4):
        vector = expansion.centre * np.exp(0.4 * np.random.default_rng(seed).normal(size=7))
        expected = reference.finite_gradient(lambda v: terms_kernel(v, *expansion)[0], vector)
        assert_allclose(terms_kernel(vector, *expansion)[1], expected, rtol=1e-5, atol=1e-5)


def test_a_smooth_is_the_natural_cubic_spline_with_its_usual_penalty(fit):
    smooth, design = fit._mean.blocks[0], fit._observations.design
    knots = smooth.knots[:, 0] * smooth.units[1] + smooth.units[0]
    fine = np.linspace(knots[0], knots[-1], 4001)

    def columns(a):
        return smooth.columns(None, Inputs(a, z=design.code(pd.DataFrame({"a": a, "b": 0}))))

    spline = CubicSpline(knots, columns(knots), bc_type="natural")
    assert_allclose(columns(fine), spline(fine), atol=1e-8)
    penalty = spline(fine, 2).T @ spline(fine, 2)
    assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=0.01)
    assert_allclose(np.diff(columns(np.array([3.0, 4, 5])), 2, axis=0), 0, atol=1e-8)


def test_parts_add_up(fit):
    mean, field = (fit.predict(NEW, part=part, draws=500, seed=1) for part in ("mean", "field"))
    assert_allclose(mean["mean"] + field["mean"], fit.predict(NEW, link=True)["mean"])
    assert_allclose(mean["draws"].std("draw"), mean["sd"], rtol=0.15)
    moved = fit.predict(NEW.assign(b=NEW["b"] + 1), part="mean")["mean"] - mean["mean"]
    assert_allclose(moved, fit.summary()["estimate"]["beta[b]"])
    assert_allclose(fit.predict(NEW.assign(b=0), part="field")["mean"], field["mean"])
    with pytest.raises(ValueError, match="'mean', 'field'"):
        fit.predict(NEW, part="trend")


def test_the_sds_are_variables_with_priors_and_draws(model, tmp_path):
    assert {"sd[s(a)]", "sd[1|g]"} <= {rv.name for rv in model.pymc.free_RVs}
    sampled = model.sample(200, 100, 2, seed=1)
    again = pickle.loads(pickle.dumps(model)).from_posterior(sampled.idata)
    assert_allclose(again.summary()["estimate"][:6], sampled.summary()["estimate"][:6])
    sampled.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(NEW), sampled.predict(NEW))
    xr.testing.assert_identical(loaded.effect("g"), sampled.effect("g"))
    table = model_of(priors={"sd[1|g]": 2.0, "sd[1|h]": (3, 3.1)}).map().summary()
    assert "sd[1|g]" not in table.index and 2.9 < table["estimate"]["sd[1|h]"] < 3.1


def test_order_units_and_the_spelling_of_levels_change_nothing(fit):
    def changed(table):
        return table.assign(
            a=1e3 * table["a"] + 5e4, v=10 * table["v"], g="farm " + table["g"].astype(str)
        )

    other = model_of(table=changed(TABLE)[::-1]).map()
    assert_allclose(other.predict(changed(NEW))["mean"], 10 * fit.predict(NEW)["mean"], atol=5e-3)
    rows = ["sd[s(a)]", "sd[1|g]"]
    assert_allclose(other.summary()["estimate"][rows], 10 * fit.summary()["estimate"][rows], 5e-3)


def test_without_a_field_it_is_a_linear_mixed_model():
    """Balanced groups have the estimates of the analysis of variance."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((2000, 2)), columns=XY).assign(g=np.arange(2000) // 5)
    table["v"] = 0.8 * rng.normal(size=400)[table["g"]] + rng.normal(size=2000)
    found = model_of("v ~ (1|g)", table, covariance=None).map().summary()
    within, between = table.groupby("g")["v"].var().mean(), table.groupby("g")["v"].mean().var()
    assert list(found.index) == ["nugget", "sd[1|g]", "beta[intercept]"]
    expected = [within, np.sqrt(between - within / 5), table["v"].mean()]
    assert (np.abs(found["estimate"] - expected) < 0.25 * found["sd"]).all()  # as tiles allow
    between_sd = np.sqrt(2 * between**2 / 399 + 2 * within**2 / 25 / 1600) / (2 * expected[1])
    assert_allclose(found["sd"], [within / np.sqrt(800), between_sd, np.sqrt(between / 400)], 0.07)


@pytest.mark.parametrize("right", ["a + b", "0 + a + b", "0 + C(h) + a", "a + offset(b)"])
def test_without_a_field_fixed_terms_are_least_squares(right):
    x = {"a + b": np.c_[np.ones(250), TABLE[["a", "b"]]], "0 + a + b": TABLE[["a", "b"]]}
    x |= {"0 + C(h) + a": np.c_[np.eye(8)[TABLE["h"]], TABLE["a"]]}
    x, offset = np.array(x.get(right, np.c_[np.ones(250), TABLE["a"]])), "offset" in right
    beta = np.linalg.lstsq(x, TABLE["v"] - offset * TABLE["b"])[0]
    fit = model_of(f"v ~ {right}", covariance=None).map()
    assert_allclose(fit.summary()["estimate"][1:], beta, atol=1e-6)
    assert_allclose(fit.predict(TABLE)["mean"], x @ beta + offset * TABLE["b"], atol=1e-5)


def test_many_groups_take_the_sparse_way_to_the_same_answer(monkeypatch):
    rng = np.random.default_rng(2)
    table = terms.survey(rng, rows=480, levels=(1, 8)).sample(1200, replace=True, random_state=0)
    table = table.assign(g=rng.integers(150, size=1200)).reset_index(drop=True)
    table["v"] += 0.7 * rng.normal(size=150)[table["g"]] + 0.3 * rng.normal(size=1200)
    dense = model_of(table=table).map()
    monkeypatch.setattr(mean_module, "_MOST_COLUMNS", 100)
    model = model_of(table=table)
    fit, problem = model.map(), form_of(model).problem
    assert fit._ensemble.coefficients.shape[1] < 100 < dense._ensemble.coefficients.shape[1]
    ours, theirs = fit.summary(), dense.summary()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["sd"]).all()
    assert_allclose(ours["sd"][:-3], theirs["sd"][:-3], rtol=0.1)
    for found, expected in (
        (fit.predict(NEW), dense.predict(NEW)),
        (fit.effect("g"), dense.effect("g")),
    ):
        assert (np.abs(found["mean"] - expected["mean"]) < 0.15 * expected["sd"]).all()
        assert_allclose(found["sd"], expected["sd"], rtol=0.03)
    data = WorkingData.of(problem.observations, problem.mean, problem.field_covariance())
    matrix = reference.covariance(data.points, data.points, 0.5, 0.02, 1.5) + np.eye(1200)
    columns = np.c_[data.columns.toarray(), data.y]
    gram = data.gram({"theta": np.array([0.5, 0.02, 1.5, 0, 0, 1])})
    assert_allclose(gram, columns.T @ np.linalg.solve(matrix, columns), rtol=2e-3, atol=0.1)


def test_collinear_columns_fit_and_the_summary_names_them():
    plain = model_of("v ~ a + b").map()
    fit = model_of("v", TABLE.assign(twice=2 * TABLE["b"]), covariates=["a", "b", "twice"]).map()
    table = fit.summary()
    assert list(table.index[~table["identified"]]) == ["beta[b]", "beta[twice]"]
    assert "identified" not in plain.summary()
    found = fit.predict(NEW.assign(twice=2 * NEW["b"]))
    assert_allclose(found["mean"], plain.predict(NEW)["mean"], atol=0.05)


def test_more_columns_than_rows():
    rng = np.random.default_rng(3)
    columns = rng.normal(size=(260, 4)) @ rng.normal(size=(4, 150)) + rng.normal(size=(260, 150))
    names = [f"c{j}" for j in range(150)]
    table = WHOLE.join(pd.DataFrame(columns, columns=names)).assign(v=columns[:, :30].mean(axis=1))
    table["v"] += 0.1 * rng.normal(size=260)
    fit = model_of("v", table[:100], covariates=names).map()
    found = bs.compare({"fit": fit}, table[100:]).scores.iloc[0]
    assert found["rmse"] < 0.6 * table["v"].std() and found["coverage"] > 0.88
    assert len(repr(fit).splitlines()) > 150 and len(fit.plot_effects()) == 1


def test_smooths_by_a_class_of_two_columns_and_with_a_period():
    rng = np.random.default_rng(4)
    table = terms.survey(rng, rows=700, levels=(1, 1), curve=np.zeros_like).assign(
        k=rng.choice(["up", "down"], 700), day=rng.uniform(0, 1000, 700), u=rng.random(700)
    )
    table["v"] += np.where(table["k"] == "up", 1, -1) * table["a"] ** 2 / 2
    table["v"] += np.cos(2 * np.pi * table["day"] / 365) + table["b"] * (table["u"] - 0.5) * 2
    fit = model_of("v ~ s(a, by=k) + s(day, period=365) + s(b, u)", table).map()
    curves = fit.effect("a", [-1.5, 0, 1.5])["mean"].diff("a", 2).squeeze()
    assert_allclose(curves.sel(k=["up", "down"]), [2.25, -2.25], atol=0.5)
    cycle = fit.effect("day", [0, 182.5, 365, 730])["mean"].to_numpy()
    assert_allclose(cycle[2:], cycle[0])
    assert cycle[0] - cycle[1] == pytest.approx(2, abs=0.3)
    surface = fit.effect(["b", "u"], {"b": [-1, 1], "u": [0.1, 0.9]})["mean"]
    assert surface.diff("b").diff("u").item() == pytest.approx(3.2, abs=0.7)
    labels = [ax.get_xlabel() for ax in fit.plot_effects()]
    assert sorted(labels) == ["a", "b", "coefficient for one unit", "day", "k"]
    with pytest.raises(ValueError, match="Did you mean 'day'"):
        fit.effect("days")


def test_nested_groups_and_slopes():
    rng = np.random.default_rng(5)
    table = terms.survey(rng, rows=600, levels=(30, 1), curve=np.zeros_like)
    table["plot"], slopes = rng.integers(3, size=600), rng.normal(size=30)
    table["v"] += 0.6 * rng.normal(size=(30, 3))[table["g"], table["plot"]]
    table["v"] += 0.4 * slopes[table["g"]] * table["b"]
    fit = model_of("v ~ b + (b|g) + (1|g:plot)", table).map()
    reference.assert_near(fit, {"sd[1|g]": 0.7, "sd[b|g]": 0.4, "sd[1|g:plot]": 0.6}, 3)
    found = fit.effect("g", {"b": [0, 1]})["mean"].diff("b").squeeze()
    assert np.corrcoef(found, slopes)[0, 1] > 0.85
    assert fit.effect("plot")["mean"].dims == ("plot", "g")


def test_field_is_a_varying_coefficient():
    written, given = model_of("v ~ field(b)").map(), model_of("v", varying_coefs=["b"]).map()
    pd.testing.assert_frame_equal(written.summary(), given.summary())
    slope = np.diff(written.effect("b", [0, 1])["mean"])
    assert_allclose(slope, written.summary()["estimate"]["beta[b]"])


def observed_as(option, table):
    rng, eta = np.random.default_rng(6), table["v"].to_numpy() / 2
    sds, limit = rng.uniform(0.1, 0.6, len(table)), np.quantile(table["v"], 0.3)
    return {
        "auto": (table, {"covariance": "auto"}),
        "time": (table.assign(t=rng.integers(5, size=len(table))), {"time": "t"}),
        "error": (table.assign(v=table["v"] + rng.normal(0, sds), sd=sds), {"error": "sd"}),
        "censored": (
            table.assign(v=table["v"].clip(limit), low=table["v"] < limit),
            {"censored": "low"},
        ),
        "binomial": (
            table.assign(v=rng.binomial(9, expit(2 * eta)), n=9),
            {"family": option, "trials": "n"},
        ),
        "gamma": (
            table.assign(v=np.exp(2 * eta) * rng.gamma(9, 1 / 9, len(eta))),
            {"family": option},
        ),
    }[option]


@pytest.mark.parametrize("option", ["auto", "time", "error", "censored", "binomial", "gamma"])
def test_with_another_option(option, fit):
    table, options = observed_as(option, WHOLE)
    found = model_of(table=table[:250], **options).map()
    rows = ["beta[b]", "sd[1|g]", "sd[1|h]"]
    reference.assert_near(found, fit.summary()["estimate"][rows].to_dict(), 2)
    curve = found.effect("a")
    assert (np.abs(curve["mean"] - fit.effect("a")["mean"]) < 2.5 * curve["sd"]).all()
    new = table[250:].assign(g=-1)
    reading, expected = (found.predict(new, noise=own, draws=3000, seed=1) for own in (True, False))
    assert_allclose(expected["mean"], reading["mean"], rtol=0.01)
    for own in (reading, expected):
        assert (np.abs(own["draws"].mean("draw") - own["mean"]) < 0.1 * own["sd"]).all()
    at = {"a": 0.0, "b": 0.0} | ({"t": 2} if option == "time" else {})
    cells = pd.DataFrame(0.4 + np.indices((20, 20)).reshape(2, -1).T / 95, columns=XY).assign(
        n=1, **at
    )
    mean = found.average([shapely.box(0.395, 0.395, 0.605, 0.605)], at=at)["mean"].item()
    assert mean == pytest.approx(
        found.predict(cells, noise=False)["mean"].mean().item(), rel=0.03, abs=0.01
    )


def test_an_offset_under_the_log_link_is_an_exposure():
    rng = np.random.default_rng(7)
    table = WHOLE.assign(e=rng.uniform(0.01, 0.05, 260))
    table["v"] = rng.poisson(50 * table["e"] * np.exp(table["v"] / 2))
    written = model_of("v ~ b + offset(log(e))", table, family="poisson").map()
    given = model_of("v ~ b", table, family="poisson", exposure="e").map()
    assert_allclose(written.summary(), given.summary(), rtol=1e-4)
    assert_allclose(*(own.predict(NEW.assign(e=1))["mean"] for own in (written, given)), rtol=1e-4)


def test_an_offset_under_the_logit_link_takes_its_part_of_the_slope():
    table = terms.survey(np.random.default_rng(8), "bernoulli")
    plain, moved = (
        model_of(f, table, family="bernoulli").map() for f in ("v ~ b", "v ~ b + offset(b / 2)")
    )
    slopes = [own.summary()["estimate"]["beta[b]"] for own in (plain, moved)]
    assert slopes[0] - slopes[1] == pytest.approx(0.5, abs=0.01)
    assert_allclose(moved.predict(NEW)["mean"], plain.predict(NEW)["mean"], atol=0.005)


def test_a_grid_has_the_terms_of_its_cells_as_sites():
    rng, (row, column) = np.random.default_rng(9), np.indices((20, 20))
    height, soil = (
        rng.uniform(-2, 2, (20, 20)),
        np.array(list("abcdef"))[rng.integers(6, size=(20, 20))],
    )
    table = pd.DataFrame(
        {"x": row.ravel(), "y": column.ravel(), "a": height.ravel(), "g": soil.ravel()}
    )
    values = np.sin(row / 4) + terms.curve(height) + (soil < "c") + 0.3 * rng.normal(size=(20, 20))
    values[5:9, 5:9] = np.nan
    given = {"covariates": {"a": height, "g": soil}, "covariance": bs.Matern(1.5)}
    grid = bs.LatticeField(values, formula="~ s(a) + (1|g)", **given).map()
    sites = model_of("v ~ s(a) + (1|g)", table.assign(v=values.ravel()).dropna()).map()
    assert_allclose(grid.effect("a")["mean"], sites.effect("a")["mean"], atol=0.02)
    assert_allclose(grid.predict()["mean"].values.ravel(), sites.predict(table)["mean"], atol=0.03)
    layers = table.set_index(["x", "y"]).to_xarray()
    assert_allclose(sites.predict(layers)["mean"].values.ravel(), sites.predict(table)["mean"])


def test_the_sd_of_small_groups_of_binary_values_is_that_of_quadrature():
    rng, (nodes, weights) = np.random.default_rng(12), np.polynomial.hermite_e.hermegauss(30)
    table = pd.DataFrame(rng.random((800, 2)), columns=XY).assign(g=np.arange(800) // 4)
    table["v"] = rng.binomial(1, expit(1.3 * rng.normal(size=200)[table["g"]]))
    fit = model_of("v ~ (1|g)", table, family="bernoulli", covariance=None).sample(seed=1)
    level, sd = np.meshgrid(np.linspace(-0.8, 0.8, 41), np.linspace(0.02, 3, 150))
    chance = expit(level[..., None] + sd[..., None] * nodes)
    logs = sum(
        count * np.log(stats.binom.pmf(ones, 4, chance) @ weights)
        for ones, count in table.groupby("g")["v"].sum().value_counts().items()
    )
    exact = np.exp(logs - sd - logs.max())
    mean = np.average(sd, weights=exact)
    spread = np.sqrt(np.average((sd - mean) ** 2, weights=exact))
    found = fit.summary().loc["sd[1|g]"]
    assert found["estimate"] == pytest.approx(mean, abs=0.3 * spread)  # EP's own error is 0.2
    assert found["sd"] == pytest.approx(spread, rel=0.15)


def test_a_smooth_of_a_spatial_covariate_opens_no_false_mode():
    rng = np.random.default_rng(14)
    table = pd.DataFrame(rng.random((150, 2)), columns=XY)
    points, table["a"] = table.to_numpy(), np.abs(table["y"] - table["x"] ** 2)
    root = np.linalg.cholesky(reference.covariance(points, points, 0.1, 0.1, 1) + np.eye(150) / 15)
    table["v"] = root @ rng.normal(size=150) - 3 * np.sqrt(table["a"])
    model = bs.MaternField(table, "v ~ s(a)", XY, covariance=bs.Matern())
    expansion = form_of(model).likelihood._expansion
    vectors = np.tile(expansion.centre, (2000, 1))
    vectors[:, :-2] += 4 * rng.normal(size=vectors[:, :-2].shape)
    vectors[:, -2:] *= np.exp(4 * rng.normal(size=(2000, 2)))
    assert max(terms_kernel(vector, *expansion)[0] for vector in vectors) < 10
    drawn, mode = model.sample(seed=1).summary(), model.map().summary()
    assert drawn["estimate"].between(mode["lower"], mode["upper"]).all()


def test_a_group_for_each_site_leaves_the_nugget_to_the_repeats():
    rng = np.random.default_rng(13)
    sites = pd.DataFrame(rng.random((300, 2)), columns=XY).assign(g=np.arange(300))
    points = sites[list(XY)].to_numpy()
    root = np.linalg.cholesky(reference.covariance(points, points, 0.3, 0.5, 0.2))
    table = pd.concat([sites := sites.assign(v=root @ rng.normal(size=300)), sites[:50]])
    table["v"] += 0.15 * rng.normal(size=350)
    within = table.groupby("g")["v"].var().mean()
    found = bs.MaternField(table, "v ~ (1|g)", XY).map().summary()["estimate"]
    assert found["nugget"] == pytest.approx(within, rel=0.25)
    assert found["sd[1|g]"] < 0.3


def test_a_familys_terms_for_loo_are_those_of_dense_ep():
    table = terms.survey(np.random.default_rng(10), "poisson", rows=80)
    fixed = {"range": 0.2, "nugget": 0, "sill": (0.5, 0.5001)}
    fit = model_of("v ~ 0 + offset(b / 2)", table, family="poisson", priors=fixed).map(
        log_likelihood=True
    )
    found = fit.idata.log_likelihood["data"].mean(["chain", "draw"])
    points, rows = table[list(XY)].to_numpy(), np.arange(80)
    matrix = reference.covariance(points, points, 0.5, 0.2, 1.5)

    def log_mass(i, eta):
        return stats.poisson.logpmf(table["v"][i], np.exp(eta + table["b"][i] / 2))

    def evidence(kept):
        own = matrix[np.ix_(kept, kept)]
        return reference.expectation_propagation(own, lambda j, eta: log_mass(kept[j], eta))[0]

    for i in (0, 41):
        assert found[i] == pytest.approx(evidence(rows) - evidence(np.delete(rows, i)), abs=0.02)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_arviz_prefers_the_curve(family):
    table = terms.survey(np.random.default_rng(11), family, rows=400, levels=(1, 1))
    fits = {
        right: model_of(f"v ~ {right}", table, family=family).sample(
            100, 100, 2, 1, log_likelihood=True
        )
        for right in ("b + a", "b + s(a)")
    }
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "b + s(a)"


def test_replicates_have_the_groups_variance(model):
    found = model.map(posterior_predictive=40).idata.posterior_predictive["v"].to_numpy()[0]
    between = pd.DataFrame(found.T).groupby(TABLE["g"]).mean().var().mean()
    assert 0.5 < between / TABLE.groupby("g")["v"].mean().var() < 2


def test_too_many_coefficients_are_refused_at_once():
    table = pd.DataFrame(np.random.default_rng(0).random((32_000, 3)), columns=[*XY, "v"])
    with pytest.raises(ValueError, match="16,001 coefficients, past the limit of 15,000"):
        model_of("v ~ (1|g)", table.assign(g=np.arange(32_000) // 2))
    with pytest.raises(ValueError, match="32,000 rows can have 2,500 coefficients"):
        model_of("v ~ (1|g)", table.assign(g=np.arange(32_000) // 8), family="gamma")
