"""mean="learned" as a user calls it, on surveys whose truth is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesspec as bs
from bayesspec.models.field.learned import fitting
from bayesspec.results.fit import held_out
from examples.support.covariate_fields import XY, curved, observed, straight, survey
from tests import reference

NAMES = [f"c{j}" for j in range(6)]
RNG = np.random.default_rng(0)
SURVEY = survey(500, 6, RNG, targets=300)
CURVED = observed(SURVEY, curved(SURVEY) + SURVEY["field"], "gaussian", RNG)
ROWS, RANDOM, BEYOND, BLOCKS = (own for _, own in CURVED.groupby("kind", sort=False))


def model_of(table=ROWS, value="z", mean="learned", **options):
    return bs.MaternField(table, value, XY, **{"covariates": NAMES, "mean": mean} | options)


def scores(fit, table):
    return held_out(fit, table)["z"].scores()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def fit():
    return model_of().map()


def test_it_finds_curves_and_interactions(fit):
    assert (
        scores(fit, RANDOM)["rmse"] < 0.65 * scores(model_of(mean="linear").map(), RANDOM)["rmse"]
    )
    assert list(fit.summary().index[-2:]) == ["sd[covariates]", "beta[intercept]"]


@pytest.mark.parametrize("targets", [RANDOM, BLOCKS, BEYOND], ids=["random", "blocks", "beyond"])
def test_intervals_hold_its_error(fit, targets):
    field = fit.predict(targets, noise=False)
    assert scores(fit, targets)["coverage"] > 0.9
    assert targets["eta"].between(field["lower"].values, field["upper"].values).mean() > 0.87


def test_the_nugget_is_noise_and_not_the_learners_error(fit):
    assert fit.summary().loc["nugget", "lower"] < 0.4**2 < rms(ROWS["z"] - curved(ROWS)) ** 2
    assert fit.summary().loc["nugget", "estimate"] < scores(fit, RANDOM)["rmse"] ** 2 / 2


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_straight_line_costs_nothing(unit):
    table = observed(
        SURVEY, straight(SURVEY) + SURVEY["field"], "gaussian", np.random.default_rng(1)
    )
    table["z"] *= unit
    fits = [model_of(table[:500], mean=mean).map() for mean in ("learned", "linear")]
    for _, targets in table[500:].groupby("kind"):
        assert np.divide(*(scores(own, targets)["crps"] for own in fits)) < 1.03


def test_a_line_beside_a_curve_goes_on_and_is_then_cut_off():
    table = CURVED.assign(z=CURVED["z"] - curved(CURVED) + CURVED["c0"] ** 2 + 2 * CURVED["c2"])
    targets = pd.concat([RANDOM[:1].assign(c0=0, c2=value) for value in (0, 4, 50)])
    found = model_of(table[:500]).map().predict(targets, noise=False)
    rises, sds = (found["mean"] - found["mean"][0]).values, found["sd"].values
    assert abs(rises[1] - 8) < 0.8 and sds[1] < 3
    assert rises[2] < 12 and 100 - rises[2] < 2 * sds[2]


def test_given_the_learner_it_is_dense_kriging():
    held = {"sill": 0.5, "range": 0.1, "nugget": 0.2, "sd[covariates]": 0.3}
    fit = model_of(ROWS[:200], covariance=bs.Matern(1.5), priors=held).map()
    table, learner = pd.concat([ROWS[:200], BEYOND[:9]]), fit._mean.learner
    learned, points = fit._read(table)[1].learned, table[list(XY)].to_numpy()
    lines = (table[NAMES] - ROWS[NAMES][:200].mean()) / ROWS[NAMES][:200].std(ddof=0)
    prior = reference.covariance(points, points, 0.5, 0.1) + 0.09 * lines.values @ lines.values.T
    prior[200:, 200:] += learned[200:, 1:] @ learned[200:, 1:].T
    mean, covariance = reference.universal_kriging(
        prior[:200, :200] + (0.2 + learner.row_error) * np.eye(200),
        prior[:200, 200:],
        prior[200:, 200:],
        np.ones((200, 1)),
        ROWS["z"][:200] - learned[:200, 0],
        np.ones((9, 1)),
    )
    found = fit.predict(BEYOND[:9], noise=False, draws=4000, seed=1)
    assert_allclose(found["mean"], mean + learned[200:, 0], atol=1e-4)
    assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert_allclose(np.cov(found["draws"].T), covariance, atol=0.1 * covariance.max())


def test_a_row_is_never_predicted_by_a_learner_that_saw_it(fit):
    errors = [
        own["z"] - own["field"] - fit.predict(own, part="mean")["mean"] for own in (ROWS, RANDOM)
    ]
    assert errors[0].std() > 0.9 * errors[1].std()


def test_order_units_and_batches_change_nothing(fit, capfd):
    changed = CURVED.assign(c0=CURVED["c0"] * 1024 + 8, x=CURVED["x"] * 16, y=CURVED["y"] * 16)
    other, found = model_of(changed[:500][::-1]).map(), fit.predict(RANDOM)
    assert rms(other.predict(changed.loc[RANDOM.index])["mean"] - found["mean"]) < 0.01
    xr.testing.assert_allclose(fit.predict(RANDOM[5:8]), found.isel(site=slice(5, 8)))
    assert not capfd.readouterr().out


def test_effects_and_importance(fit):
    effect, importance = fit.effect("c0", at=[-1.5, -1, 0, 1, 1.5]), fit.importance()
    assert_allclose(effect["mean"], 0.7 * (effect["c0"] ** 2 - 1), atol=0.25)
    assert (effect["sd"] > 0).all() and fit.effect("c0", at=4)["sd"] > 5 * effect["sd"].max()
    assert set(importance.index[:4]) == {"c0", "c1", "c2", "c4"}
    assert_allclose(importance["c0"], np.std(0.7 * ROWS["c0"] ** 2), rtol=0.25)
    joint = fit.effect(["c2", "c4"], at={"c2": [-1, 1], "c4": [-1, 1]})["mean"]
    assert_allclose(joint, [[0.8, -0.8], [-0.8, 0.8]], atol=0.4)
    axes = fit.plot_effects()
    assert [ax.get_xlabel() for ax in axes[:-1]] == list(importance.index)


def test_it_is_saved_as_text_and_arrays(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(other.predict(BEYOND), fit.predict(BEYOND))
        pd.testing.assert_series_equal(other.importance(), fit.importance())


def test_gaps_and_classes():
    rng = np.random.default_rng(2)
    table = CURVED.assign(
        soil=rng.choice(["clay", "loam", "sand"], len(CURVED)), none=np.nan, one="a"
    )
    table["z"] += 1.5 * (table["soil"] == "sand")
    gappy = ["c1", "c3", "soil"]
    table[gappy] = table[gappy].mask(rng.random((len(table), 3)) < 0.15)
    fit = model_of(table[:500], covariates=[*NAMES, "soil", "none", "one"]).map()
    targets = table.loc[RANDOM.index]
    assert "500 observations" in repr(fit) and not fit.warnings
    assert np.isfinite(fit.predict(targets)["mean"]).all()
    assert_allclose(fit.effect("soil")["mean"], [0, 0, 1.5], atol=0.35)
    assert fit.importance()[["none", "one"]].eq(0).all() and len(fit.plot_effects()) == 8
    for changed in (targets.assign(soil="peat"), targets.assign(c0=np.nan)):
        assert scores(fit, changed)["coverage"] > 0.9
        assert (fit.predict(changed)["sd"] > fit.predict(targets)["sd"]).mean() > 0.8
    with pytest.raises(ValueError, match="'soil' is missing"):
        fit.predict(targets.drop(columns="soil"))


def test_more_covariates_than_rows():
    noise = pd.DataFrame(np.random.default_rng(3).normal(size=(len(CURVED), 150))).add_prefix("n")
    table = CURVED.join(noise).assign(copy=CURVED["c0"], z=CURVED["z"] + 3 * CURVED["c2"])
    fit = model_of(table[:120], covariates=[*NAMES, "copy", *noise]).map()
    found = scores(fit, table.loc[RANDOM.index])
    assert found["rmse"] < 0.7 * table["z"].std() and found["coverage"] > 0.88


def test_a_formulas_terms_keep_their_meaning():
    """The treatment goes with a curve in c0, which a linear mean credits to it."""
    rng = np.random.default_rng(4)
    table = ROWS.assign(treated=rng.binomial(1, expit(ROWS["c0"] ** 2 - 1)), g=np.arange(500) % 25)
    table["z"] += table["treated"] + np.linspace(-0.83, 0.83, 25)[table["g"]]
    learned, linear = (
        model_of(table, "z ~ treated + (1|g)", mean).map() for mean in ("learned", "linear")
    )
    assert abs(learned.summary().loc["beta[treated]", "estimate"] - 1) < 0.2
    assert linear.summary().loc["beta[treated]", "lower"] > 1
    assert 0.3 < learned.summary().loc["sd[1|g]", "estimate"] < 0.7
    assert set(learned.importance().index) == set(NAMES)
    assert_allclose(learned.effect("treated", [0, 1])["mean"].diff("treated"), 1, atol=0.2)


def test_without_covariates_it_learns_what_a_formula_leaves(fit):
    found = model_of(value=f"z ~ {' + '.join(NAMES)}", covariates=()).map()
    lines = model_of(mean="linear").map().summary().filter(like="beta[c", axis=0)
    assert_allclose(found.summary()["estimate"][lines.index], lines["estimate"], atol=0.06)
    assert scores(found, RANDOM)["rmse"] < 1.1 * scores(fit, RANDOM)["rmse"]


def test_with_nothing_to_learn_from_it_is_the_plain_model():
    fits = [model_of(ROWS[:80], mean=mean, covariates=()).map() for mean in ("learned", "linear")]
    pd.testing.assert_frame_equal(*(own.summary() for own in fits))
    assert np.isfinite(model_of(ROWS[:12]).map().predict(RANDOM)["sd"]).all()
    with pytest.raises(ValueError, match='mean="learned"'):
        fits[1].importance()


def responses(family, eta, rng):
    rate = np.exp(eta)
    return {
        "student": lambda: eta + 0.3 * rng.standard_t(3, len(eta)),
        "bernoulli": lambda: rng.binomial(1, expit(2 * eta)),
        "binomial": lambda: rng.binomial(5, expit(eta)),
        "poisson": lambda: rng.poisson(5 * rate),
        "negative_binomial": lambda: rng.poisson(5 * rate * rng.gamma(8, 1 / 8, len(eta))),
        "gamma": lambda: rate * rng.gamma(5, 1 / 5, len(eta)),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(3 * rate**0.5), rate**0.5 / 6),
    }[family]()


SIZES = {"binomial": "trials", "poisson": "exposure", "negative_binomial": "exposure"}


@pytest.mark.parametrize("family", ["student", "bernoulli", "gamma", "tweedie", *SIZES])
def test_every_family(family):
    table = CURVED.assign(z=responses(family, CURVED["eta"], np.random.default_rng(5)), size=5)
    options = {"family": family, "covariance": bs.Matern(1.5)}
    options |= {SIZES[family]: "size"} if family in SIZES else {}
    fit, targets = model_of(table[:500], **options).map(), table.loc[RANDOM.index]
    eta = targets["eta"] * (2 if family == "bernoulli" else 1)
    found = fit.predict(targets, link=True, noise=False)
    assert rms(found["mean"] - eta) < 0.85 * np.std(eta - eta / targets["eta"] * targets["field"])
    assert scores(fit, targets)["coverage"] > 0.9


def test_limits_errors_and_a_transform():
    limit = ROWS["z"].quantile(0.2)
    table = ROWS.assign(z=np.exp(ROWS["z"].clip(limit)), below=ROWS["z"] < limit)
    fit = model_of(table.assign(sd=0.01), censored="below", error="sd", transform="log").map()
    assert rms(fit.predict(RANDOM, link=True)["mean"] - RANDOM["eta"]) < 0.6 * curved(RANDOM).std()


def network_scores(rng):
    """At 100 new stations, and at the fitted 50 on later days."""
    stations = survey(150, 4, rng, targets=1)[:150][[*XY, "c1", "c3", "field"]]
    table = stations.merge(pd.DataFrame({"day": range(12)}), "cross")
    table["c0"] = rng.uniform(-2, 2, len(table))
    table["z"] = rng.normal(table["c0"] ** 2 + table["field"] + np.sin(table["day"]) / 3, 0.2)
    new, later = table.index >= 600, table["day"] > 9
    fit = model_of(table[~new & ~later], covariates=["c0", "c1", "c3"], time="day").map()
    return scores(fit, table[new & ~later])["coverage"], scores(fit, table[~new & later])["rmse"]


def test_stations_in_time():
    """Trees could learn each station's level from its covariates. It takes a few networks."""
    coverage, rmse = np.mean([*map(network_scores, np.random.default_rng(6).spawn(3))], axis=0)
    assert coverage > 0.89 and rmse < 0.55


def rasters():
    axes = {"y": np.arange(32) / 31, "x": np.arange(32) / 31}
    a, b, noise = (
        xr.DataArray(own, axes) for own in np.random.default_rng(7).normal(size=(3, 32, 32))
    )
    truth = np.abs(a) * 2 + np.sin(5 * a["x"]) + (b > 0)
    return (
        truth.rename("z"),
        (truth + 0.2 * noise).rename("z"),
        {"a": a, "b": b.where(a["x"] < 0.9)},
    )


@pytest.mark.parametrize("trend", [False, True])
def test_a_grid(trend, tmp_path):
    truth, image, covariates = rasters()
    hidden = xr.zeros_like(image, bool).copy(data=np.arange(32**2).reshape(32, 32) % 5 == 0)
    model = bs.LatticeField(
        image.where(~hidden), covariates=covariates, mean="learned", trend=trend
    )
    found = (fit := model.map()).predict()
    assert rms((found["mean"] - truth).values[hidden]) < 0.3
    xr.testing.assert_allclose(fit.predict(xr.Dataset(covariates))["mean"], found["mean"])
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(bs.load(tmp_path / "fit.nc").predict(), found)
    average = fit.average(shapely.box(-1 / 62, -1 / 62, 1 + 1 / 62, 1 + 1 / 62))
    assert_allclose(average["mean"], found["mean"].mean(), atol=0.01)
    assert fit.importance().index[0] == "a" and str(fit.check())


def test_rasters_at_scattered_sites_and_cells_off_the_map():
    truth, image, covariates = rasters()
    covariates = {name: own.where(own["y"] < 0.9) for name, own in covariates.items()}
    table = image.where(image["y"] < 0.85).to_dataframe().dropna().reset_index()[::2]
    fit = model_of(table, covariates=covariates).map()
    grid = bs.LatticeField(image.where(image["y"] < 0.85), covariates=covariates, mean="learned")
    assert grid.map().predict()["mean"].isnull().sum() == 128
    with pytest.warns(bs.BayesspecWarning, match="128 targets have missing values"):
        found = fit.predict(truth)["mean"]
    assert rms((found - truth)[:27]) < 0.35 and found[28:].isnull().all()


def test_holes_in_a_raster_that_the_data_fall_in_are_on_the_map():
    truth, image, covariates = rasters()
    holed = {"a": covariates["a"].where(covariates["b"].fillna(0) < 1)}
    fit = model_of(image.to_dataframe().reset_index()[::3], covariates=holed).map()
    assert fit.predict(truth)["mean"].notnull().all()


def test_cross_validation_learns_again_in_each_fold(monkeypatch):
    sizes, learn = [], fitting.learn
    monkeypatch.setattr(
        fitting, "learn", lambda o, pilot: sizes.append(len(o.y)) or learn(o, pilot)
    )
    models = {mean: model_of(ROWS[:300], mean=mean) for mean in ("learned", "linear")}
    found = bs.cross_validate(models, folds=2, scheme="random", seed=1)
    assert sizes == [150, 150]
    assert found.scores.loc["learned", "rmse"] < found.scores.loc["linear", "rmse"]


def test_the_posterior_its_extras_and_no_field():
    fit = model_of(ROWS[:200]).sample(seed=1, log_likelihood=True, posterior_predictive=20)
    assert fit.summary().loc["sill", "r_hat"] < 1.05 and fit.summary().loc["sill", "sd"] > 0
    replicates = fit.idata.posterior_predictive["z"].mean(["chain", "draw"])
    assert np.corrcoef(replicates, curved(ROWS[:200]))[0, 1] > 0.6
    plain = model_of(covariance=None).map()
    assert scores(plain, RANDOM)["rmse"] < 0.8 * RANDOM["z"].std()


@pytest.mark.parametrize("digits", [0, 6])
def test_numbers_that_are_text_do_not_become_a_class(digits):
    typed = (7 * ROWS["c0"]).round(digits).astype(str).mask(ROWS.index == 3, "see notes")
    with pytest.raises(ValueError, match=r"most of it is numbers[.] Correct 'see notes'"):
        model_of(ROWS.assign(c0=typed))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mean": "trees"}, "Choose from 'linear', 'learned'"),
        ({"value": ["z", "eta"]}, 'mean="learned" does not go with several values'),
        ({"varying": ["sill"]}, 'mean="learned" does not go with varying='),
        ({"likelihood": "published"}, 'mean="learned" does not go with classical'),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        model_of(**options)
