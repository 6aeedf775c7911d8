from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs
from tests.models.matern.space_time_reference import GNEITING, TRUTH, covariance, survey
from tests.one_matern import matern_field

XY, XYT = ("x", "y"), ["x", "y", "t"]
TABLE = survey("stations", 900, 1)
SMALL = TABLE[:250]
AHEAD = TABLE[:40].assign(t=np.tile([47.0, 100, 110, 400], 10))


def model_of(table=TABLE, coords=XY, **options):
    return matern_field(table, "z", coords, **{"time": "t", "covariates": ["c"]} | options)


@pytest.fixture(scope="module")
def fit():
    return model_of().sample(400, 200, 2, seed=1, log_likelihood=True, posterior_predictive=2)


def dense_kriging(train, new, truth, known=0):
    """The mean and the covariance of the latent field, with the coefficients unknown."""
    events, targets = train[XYT].to_numpy(), new[XYT].to_numpy()
    matrix = covariance(events, events, truth) + (truth["nugget"] + known) * np.eye(len(train))
    x, wanted = (np.c_[np.ones(len(t)), t["c"]] for t in (train, new))
    system = np.block([[matrix, x], [x.T, np.zeros((2, 2))]])
    right = np.vstack([covariance(events, targets, truth), wanted.T])
    weights = np.linalg.solve(system, right)
    return weights[:-2].T @ train["z"], covariance(targets, targets, truth) - weights.T @ right


def test_the_posterior_holds_the_truth(fit):
    table, truth = fit.summary(), pd.Series(TRUTH | {"beta[intercept]": 2, "beta[c]": 1})
    assert list(table.index) == list(truth.index)
    assert ((table["estimate"] - truth).abs() < 3.5 * table["sd"]).all()
    assert table.loc["time_range", "sd"] < 0.4 * TRUTH["time_range"]
    assert fit.idata.posterior_predictive["z"].shape == (2, 1, 900)
    assert isinstance(fit, bs.MaternFit)


@pytest.mark.parametrize(("law", "truth"), [("scaled", TRUTH), ("gneiting", GNEITING)])
@pytest.mark.parametrize(("train", "tolerance"), [(SMALL, 1e-4), (TABLE, 0.1)])
def test_interpolation_and_forecasts_are_dense_kriging(law, truth, train, tolerance):
    found = model_of(train, space_time=law, priors=truth).map().predict(AHEAD, noise=False)
    mean, matrix = dense_kriging(train, AHEAD, truth)
    sd = np.sqrt(np.diag(matrix))
    assert np.sqrt(np.mean(((found["mean"] - mean) / sd) ** 2)) < tolerance
    np.testing.assert_allclose(found["sd"], sd, rtol=tolerance / 4)


def test_kriging_reaches_the_history_of_a_local_pattern_that_lasts():
    truth = TRUTH | {"range": 0.3, "time_range": 8.0, "lasting_range": 0.03}
    table = survey("moving", 1900, 3, truth)
    train, new = table[:1600], table[1600:]
    found = model_of(train, priors=truth).map().predict(new, noise=False)
    mean, matrix = dense_kriging(train, new, truth)
    least = np.diag(matrix).mean()
    excess = np.mean((found["mean"].to_numpy() - mean) ** 2)
    assert excess < 0.04 * least
    assert np.mean(found["sd"].to_numpy() ** 2) == pytest.approx(least + excess, rel=0.02)


def test_joint_draws_and_known_errors():
    sds = np.linspace(0.05, 1, len(SMALL))
    fitted = model_of(SMALL.assign(e=sds), error="e", priors=TRUTH).map()
    new = SMALL[:1].loc[[0, 0, 0]].assign(t=[100.0, 105, 200])
    draws = fitted.predict(new, noise=False, draws=4000, seed=1)["draws"].to_numpy()
    mean, matrix = dense_kriging(SMALL, new, TRUTH, sds**2)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), matrix, atol=0.12)


def test_dates_units_and_row_order_change_nothing():
    def dated(table):
        times = pd.Timestamp("2020-03-01", tz="Europe/Oslo") + pd.to_timedelta(table["t"], "h")
        return table.assign(t=times, x=1e6 + 1e3 * table["x"], y=1e3 * table["y"])

    plain, other = model_of(SMALL).map(), model_of(dated(SMALL)[::-1]).map()
    ratio = other.summary()["estimate"] / plain.summary()["estimate"]
    np.testing.assert_allclose(ratio[["sill", "range", "time_range"]], [1, 1e3, 1 / 24], rtol=0.01)
    found = other.predict(dated(AHEAD))
    np.testing.assert_allclose(found["mean"], plain.predict(AHEAD)["mean"], atol=0.01)
    assert list(found["t"].to_numpy()) == list(dated(AHEAD)["t"])
    assert "time lags in days" in repr(other)


def test_the_globe_and_a_transform():
    def degrees(table):  # 1,000 km a side, across the date line
        lon = (175 + 9 * table["x"] + 180) % 360 - 180
        return table.assign(lon=lon, lat=9 * table["y"] - 4.5, z=np.exp(table["z"]))

    in_km = TRUTH | {"range": 200, "lasting_range": 100}
    fitted = model_of(degrees(SMALL), ("lon", "lat"), transform="log", priors=in_km).map()
    fitted = replace(fitted, _supports=())  # the dense twin has no limit on its tail
    mean, matrix = dense_kriging(SMALL, AHEAD, TRUTH)
    found = np.log(fitted.predict(degrees(AHEAD), noise=False)["upper"]) - TRUTH["nugget"] / 2
    np.testing.assert_allclose(found, mean + 1.96 * np.sqrt(np.diag(matrix)), atol=0.02)


def test_a_grid_of_maps(fit):
    axes = {"t": [50.0, 100], "y": np.linspace(0, 1, 4), "x": np.linspace(0, 1, 5)}
    found = fit.predict(xr.Dataset(coords=axes | {"c": 0.0}))
    one = fit.predict(pd.DataFrame({"x": [0.25], "y": [1.0], "t": [100.0], "c": [0.0]}))
    assert found["mean"].sel(t=100, y=1, x=0.25) == pytest.approx(one["mean"].item())
    assert fit.plot_map(found.sel(t=[100])).collections
    assert len(fit.plot_map(found)) == found.sizes["t"]
    with pytest.raises(ValueError, match="room for 49 times"):
        fit.plot_map(xr.Dataset(coords=axes | {"c": 0.0, "t": np.arange(50.0)}))
    assert len(fit.plot_covariance().lines) == 3
    assert fit.plot_spectrum().lines


def test_check_and_save(fit, tmp_path):
    assert "t" in fit.check().worst
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(AHEAD), fit.predict(AHEAD))
    assert repr(loaded) == repr(fit)


def test_draws_from_elsewhere(fit):
    again = model_of().from_posterior(fit.idata)
    assert again._covariance.dynamics.speed == fit._covariance.dynamics.speed
    np.testing.assert_allclose(again.idata.posterior["range"], fit.idata.posterior["range"])
    xr.testing.assert_allclose(again.predict(AHEAD), fit.predict(AHEAD), rtol=1e-6, atol=1e-6)


def test_forward_folds_gain_from_the_time():
    scores = [
        bs.cross_validate(model_of(**options), "forward", 1, time="t").scores["crps"].item()
        for options in ({}, {"time": None})
    ]
    assert scores[0] < scores[1]


@pytest.mark.parametrize("lasting", [0.0, 2.0])
def test_auto_has_a_lasting_part_only_where_the_data_show_one(lasting):
    table = survey("stations", 750, 2, TRUTH | {"lasting_sill": lasting, "time_range": 5.0})
    model = model_of(table[:600], covariance="auto", space_time="scaled")
    fitted, test = model.map(), table[600:]
    assert ("lasting_sill" in fitted.summary().index) == bool(lasting)
    found = fitted.predict(test)
    assert np.mean((found["lower"] < test["z"].values) & (test["z"].values < found["upper"])) > 0.87
    assert (fitted.parameter_maps(test)["scale"] > 0).all()
    shares = [m.idata.posterior["share"] for m in (fitted, model.from_posterior(fitted.idata))]
    np.testing.assert_allclose(*shares, rtol=1e-5, atol=1e-12)


def test_a_sum_has_a_time_range_for_each_component():
    nested = bs.Matern(0.5) + bs.Matern(1.5)
    rows = model_of(SMALL, covariance=nested, priors={"lasting_sill": 0}).map().summary().index
    assert {"time_range[0]", "time_range[1]"} <= set(rows)
    assert not rows.str.startswith(("lasting", "nu[")).any()


def test_rows_without_a_time_are_dropped_and_far_targets_are_refused(fit):
    with pytest.warns(bs.BayesspecWarning, match="Dropped 1 of 250"):
        assert "249 observations" in repr(model_of(SMALL.assign(t=SMALL["t"][1:])))
    with pytest.raises(ValueError, match="near the fitted times"):
        fit.predict(AHEAD.assign(t=2e7))
    with pytest.raises(ValueError, match="'t' is missing"):
        fit.predict(AHEAD.drop(columns="t"))


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (SMALL.assign(t=1), {}, "single time"),
        (SMALL, {"time": "x"}, "cannot be the value or a coordinate"),
        (SMALL, {"time": "when"}, "'when' is missing"),
        (SMALL.assign(t=["2020-01-01", "2020-01-02", "", "2020-01-03", ""] * 50), {}, "blank"),
        (SMALL, {"space_time": "separable"}, "is not known"),
        (SMALL, {"time": None, "space_time": "scaled"}, "no effect without time="),
        (SMALL, {"varying": ["sill"]}, "does not go with time="),
        (SMALL, {"likelihood": "published"}, "does not go with time="),
        (SMALL, {"covariance": bs.Matern() + bs.Matern(anisotropic=True)}, "one anisotropy"),
        (SMALL, {"space_time": "gneiting", "priors": {"interaction": 1.5}}, "at most 1"),
        (SMALL, {"priors": {"interaction": 0.5}}, "Unknown prior"),
    ],
)
def test_bad_input(table, options, words):
    with pytest.raises(ValueError, match=words):
        model_of(table, **options)


def test_there_is_no_published_procedure():
    with pytest.raises(ValueError, match="No paper's procedure"):
        model_of().classical()


def test_the_speed_of_kriging_follows_the_known_parameters_and_not_the_values():
    rng = np.random.default_rng(7)
    table = pd.DataFrame(rng.uniform(size=(3000, 3)) * [1, 1, 100], columns=["x", "y", "t"])
    known = {"sill": 1, "range": 0.3, "nu": 1, "time_range": 8, "nugget": 0.1}
    known |= {"lasting_sill": 0.5, "lasting_range": 0.02}
    speeds = []
    for pattern in (np.sin(table["t"]), np.sin(30 * table["x"])):  # quick in time, and in space
        data = table.assign(z=pattern + 0.1 * rng.normal(size=3000))
        fit = bs.MaternField(data, "z", ("x", "y"), time="t", priors=known).map()
        speeds.append(fit._covariance.dynamics.speed)
    assert 1 / 1.5 < speeds[0] / speeds[1] < 1.5


@pytest.mark.parametrize(
    ("law", "truth", "typical", "worst"),
    [("scaled", TRUTH, 0.01, 0.06), ("gneiting", GNEITING, 0.04, 0.25)],
)
def test_draws_among_many_events_have_the_stated_sd(law, truth, typical, worst):
    """Near events screen off far ones less well under Gneiting's covariance."""
    truth = truth | {"range": 0.5, "lasting_range": 0.05, "lasting_sill": 3.0, "nu": 0.5}
    table = survey("stations", 1700, 3, truth)
    train, new = table[:1600], pd.concat([table[1600:], table[:30].assign(t=110.0)])
    fitted = model_of(train, space_time=law, priors=truth).map()
    found = fitted.predict(new, noise=False, draws=3000, seed=1)
    sd = np.sqrt(np.diag(dense_kriging(train, new, truth)[1]))
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1)
    ratio = (found["draws"].std("draw") / found["sd"]).to_numpy()
    assert np.median(ratio) == pytest.approx(1, abs=typical)
    np.testing.assert_allclose(ratio, 1, atol=worst)


def test_a_needless_second_structure_has_finite_intervals():
    table = model_of(SMALL, covariance=bs.Matern() + bs.Matern()).map().summary()
    assert table["upper"].filter(like="sill").max() < 100 * SMALL["z"].var()
