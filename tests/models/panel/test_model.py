import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.models.panel import complete
from bayesspec.models.panel import kalman as panel_filter
from bayesspec.models.panel.targets import read_request
from tests import reference
from tests.models.panel.reference import TRUTH, covariance, design, eight_steps, panel

DATA = panel()
LEVELS = {"station_sill": 0.3, "station_decay": 1.5, "station_nugget": 0.1, "trend_sd": 0.8}
LEVELS |= {"drift_sill": 0.2, "drift_decay": 0.1}


@pytest.fixture(autouse=True, scope="module")
def short_segments():
    """So that small panels, too, are filtered in several."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panel_filter, "_SEGMENT_ENTRIES", 2500)
        yield


def network(data=DATA, **options):
    settings = {
        "covariates": ["c"],
        "seasons": "part",
        "regions": "zone",
        "coupled": False,
        **options,
    }
    return bs.StationPanel(data, "z", ("x", "y"), "t", "id", **settings)


@pytest.mark.parametrize("kind", ["regions", "coupled", "matern", "complete"])
def test_gaps_forecasts_and_new_stations_match_dense_kriging(kind, monkeypatch):
    monkeypatch.setattr(complete, "LEAST_STATIONS", 2)
    data, coupled, nu, options = DATA, kind != "regions", 0.5, {}
    if kind == "matern":
        data = DATA.assign(sd=np.random.default_rng(0).random(len(DATA)))
        nu, options = 1.3, {"covariance": bs.Matern(1.3), "error": "sd"}
    elif kind == "complete":
        data = panel(missing=0)
    fixed = {**TRUTH, **LEVELS, "nugget": 0.3}
    fit = network(data, priors=fixed, coupled=coupled, **options).map()
    assert complete.suits_grid(fit._mean) == (kind == "complete")
    known = (
        data.groupby("id")
        .first()
        .reset_index()
        .iloc[[0, 0, 1, 7, 7]]
        .assign(t=[-3, 10.5, 12, 30, 33])
    )
    fresh = known.iloc[[0, 0, 2, 4]].assign(id=["a", "a", "b", "c"], t=[12, 13, 12, 31])
    new = pd.concat([known, fresh.assign(y=fresh["y"] + 0.02)], ignore_index=True)
    theta = [*TRUTH.values(), *LEVELS.values()]
    noise = np.full(len(data), 0.3) + data.get("sd", 0) ** 2
    mean, expected = reference.universal_kriging(
        covariance(data, data, theta, 29, coupled, nu) + np.diag(noise),
        covariance(data, new, theta, 29, coupled, nu),
        covariance(new, new, theta, 29, coupled, nu),
        design(data), data["z"].to_numpy(), design(new),
    )  # fmt: skip
    found, sd = (
        fit.predict(new, noise=False, draws=4000, limit=5.5, seed=0),
        np.sqrt(np.diag(expected)),
    )
    assert_allclose([found["mean"], found["sd"]], [mean, sd], rtol=1e-6)
    assert_allclose(
        np.cov(found["draws"].T) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.08
    )
    assert_allclose(found["exceedance"], (found["draws"] > 5.5).mean("draw"), atol=0.03)
    assert_allclose(fit.predict(new)["sd"] ** 2, sd**2 + 0.3 + new.get("sd", 0) ** 2, rtol=1e-6)
    for columns in (["id"], ["x", "y"]):
        assert_allclose(fit.predict(known[[*columns, "t", "c", "part"]])["mean"], mean[:5])


def test_the_probability_that_trends_differ_is_the_dense_one():
    model, theta = (
        network(priors={**TRUTH, **LEVELS, "nugget": 0.3}),
        [*TRUTH.values(), *LEVELS.values()],
    )

    def evidence(sd):
        matrix = covariance(DATA, DATA, [*theta[:6], sd, *theta[7:]], 29) + 0.3 * np.eye(len(DATA))
        return reference.restricted_loglik(matrix, design(DATA), DATA["z"].to_numpy())

    scale = (DATA["z"] - DATA.groupby("id")["z"].transform("mean")).std(ddof=0) / 2
    nodes, weights = np.polynomial.laguerre.laggauss(40)
    factor = weights @ np.exp([evidence(scale * node) - evidence(0) for node in nodes])
    assert model.map().trends_differ == pytest.approx(factor / (1 + factor), abs=1e-3)


def test_classical_is_the_literal_eight_steps():
    fit = network().classical(threshold=5.5, space_decays=[2], time_decays=[0.7])
    effects, sill, wet = eight_steps(DATA, (2, 0.7), 5.5)
    summary = fit.summary()
    assert_allclose(summary.loc[effects.index, ["estimate", "sd"]], effects, rtol=1e-3)
    assert_allclose(
        summary["estimate"][["sill", "nugget[dry]", "nugget[wet]"]], [sill, sill, wet], rtol=1e-3
    )


def test_classical_picks_the_decays_that_forecast_best():
    early, late, errors = DATA[DATA["t"] < 24], DATA[DATA["t"] >= 24], {}
    for decay in (0.05, 0.7, 5):
        fit = network(early).classical(threshold=None, space_decays=[2], time_decays=[decay])
        errors[decay] = np.mean((fit.predict(late)["mean"].to_numpy() - late["z"]) ** 2)
    fit = network().classical(threshold=None, space_decays=[2], time_decays=list(errors))
    assert fit.summary()["estimate"]["time_decay"] == min(errors, key=errors.get)


def test_the_flat_mode_equals_classical_at_the_same_variances():
    model = network(intercepts="centred", priors={**TRUTH, "nugget": 0.4})
    flat, classical = model.map(flat=True), model.classical(threshold=None)
    assert_allclose(
        flat.summary()["estimate"], classical.summary()["estimate"][flat.summary().index]
    )
    assert_allclose(
        flat.summary()["sd"], classical.summary()["sd"][flat.summary().index], rtol=0.03
    )
    xr.testing.assert_allclose(flat.predict(DATA[:9]), classical.predict(DATA[:9]))


@pytest.fixture(scope="module")
def fit():
    return network(panel(10, 140, seed=1, trends=(2, -1))).sample(300, 100, 2, seed=1)


def test_the_posterior_recovers_the_truth(fit):
    truth = pd.Series(
        {
            **TRUTH,
            "trend[west]": 2,
            "trend[east]": -1,
            "season[wet]": 0.8,
            "beta[c]": 0.5,
            "nugget[wet]": 0.6,
            "beta[intercept]": 5.25,
        }
    )
    summary = fit.summary().loc[truth.index]
    assert (np.abs(summary["estimate"] - truth) < 3.5 * summary["sd"]).all()
    assert fit.check().ok


def test_a_stations_drift_is_told_from_the_weather():
    data, rng = panel(10, 150, seed=3, missing=0.1), np.random.default_rng(3)
    times = np.arange(150.0)[:, None]
    paths = np.linalg.cholesky(np.exp(-0.04 * cdist(times, times))) @ rng.normal(size=(150, 10))
    data = data.assign(z=data["z"] + paths[data["t"], data["id"].str[1:].astype(int)])
    summary = network(data).map().summary()
    for name, truth in {**TRUTH, "drift_sill": 1.0, "drift_decay": 0.04}.items():
        assert abs(summary["estimate"][name] - truth) < 4 * summary["sd"][name]
    still = network(data, drift=False)
    assert still.map().summary()["upper"]["time_decay"] < TRUTH["time_decay"]


def test_loglik_without_the_drifts_parameters_has_none():
    values = {**TRUTH, **dict(list(LEVELS.items())[:4]), "nugget": 0.3}
    first, second = (network(drift=drift).loglik(**values) for drift in (True, False))
    assert first.eval(mode="FAST_COMPILE") == second.eval(mode="FAST_COMPILE")


def test_equal_trends_are_told_from_no_trend():
    model = network(panel(10, 140, seed=2, trends=(2, 2)))
    assert model.map().trends_differ < 0.6
    for decays in (None, (2, 0.7)):
        assert model.interaction_test(decays=decays).p_value < 0.001
        assert model.interaction_test("equal", decays=decays).p_value > 0.01


def test_storage_and_plots(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        loaded.predict(DATA[:5], draws=3, seed=0), fit.predict(DATA[:5], draws=3, seed=0)
    )
    assert loaded.trends_differ == fit.trends_differ and repr(loaded) == repr(fit)
    assert len(set(loaded.plot_trends().collections[0].get_array())) == 2
    for ax in (
        fit.plot_variances(),
        fit.plot_residuals(),
        fit.plot_residuals("season"),
        fit.plot_qq(),
    ):
        assert ax.lines
    assert len(fit.plot_autocorrelation("s1").patches) == 25


def test_a_map_is_the_prediction_at_one_time(fit):
    grid = xr.Dataset({"c": 0.0, "part": "wet"}, {"y": [0.2, 0.5, 0.8], "x": [0.1, 0.4, 0.6, 0.9]})
    movie = fit.predict(grid.assign_coords(t=[5, 6]))
    expected = movie["sd"].sel(t=6).to_numpy().ravel()
    for ax in (
        fit.plot_map(grid, "sd", time=6),
        fit.plot_map(movie.sel(t=[6]), "sd"),
        fit.plot_map(grid.to_dataframe().reset_index(), "sd", time=6),
    ):
        assert_allclose(np.sort(ax.collections[0].get_array().ravel()), np.sort(expected))
    assert_allclose(fit.plot_map(movie, "sd")[1].collections[0].get_array().ravel(), expected)
    with pytest.raises(ValueError, match="has its own 't'"):
        fit.plot_map(DATA, time=3)
    with pytest.raises(ValueError, match="needs the coordinates"):
        fit.plot_map(DATA.drop(columns=["x", "y"]))


@pytest.mark.parametrize(("rule", "power"), [("mean", 2), ("sum", 0)])
def test_known_errors_are_aggregated_as_independent(rule, power):
    data = DATA.assign(sd=np.random.default_rng(0).random(len(DATA)))
    data.loc[3, "sd"] = np.nan
    options = {"period": 2, "aggregate": {"z": rule}, "min_share": 0, "error": "sd"}
    found = network(data, **options)._form.mean.panel
    groups = data.dropna().assign(t=data["t"] // 2, v=data["sd"] ** 2).groupby(["t", "id"])
    assert_allclose(found.y, groups["z"].agg(rule))
    assert_allclose(found.known, groups["v"].sum() / groups.size() ** power)


def test_the_papers_steps_keep_their_regions_apart_and_refuse_what_they_lack():
    grids = {"space_decays": [2], "time_decays": [0.7]}
    default, apart, coupled = (network(coupled=c).classical(**grids) for c in (None, False, True))
    pd.testing.assert_frame_equal(default.summary(), apart.summary())
    assert not default.summary().equals(coupled.summary())
    with pytest.raises(ValueError, match="has no covariance="):
        network(covariance=bs.Matern()).classical()
    with pytest.raises(ValueError, match="has no error="):
        network(DATA.assign(sd=0.1), error="sd").interaction_test(decays=(2, 0.7))


def test_dates_aggregation_and_row_order():
    rng = np.random.default_rng(0)
    daily = panel(9, 70, missing=0.1).drop(columns=["part", "zone"])
    daily["t"] = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(daily["t"], "D")
    daily = daily.assign(z=np.exp(daily["z"]), c=daily["c"].where(rng.random(len(daily)) > 0.1))
    monday = daily["t"] - pd.to_timedelta(daily["t"].dt.day_of_week, "D")
    weekly = daily.groupby(["id", "x", "y", monday]).agg({"z": "mean", "c": "max"}).reset_index()
    shared = {"seasons": "auto", "regions": None, "transform": "log"}
    by_hand = network(weekly, **shared).classical()
    shuffled = daily.sample(frac=1, random_state=0)
    found = network(shuffled, period="W", aggregate={"c": "max"}, **shared).classical()
    pd.testing.assert_frame_equal(found.summary(), by_hand.summary())
    assert {"season[Feb]", "nugget[Mar]", "trend[2]"} <= set(found.summary().index)
    midweek = weekly[:3].assign(t=weekly["t"] + pd.Timedelta(days=2))
    assert_allclose(found.predict(midweek)["mean"], by_hand.predict(weekly[:3])["mean"])
    later = weekly[:2].assign(t=pd.to_datetime(["2024-05-08", "2024-11-06"], utc=True))
    with pytest.warns(bs.BayesspecWarning, match="never saw the seasons 'May', 'Nov'"):
        assert read_request(found._mean.panel, later, True)[1].season.tolist() == [
            2,
            0,
        ]  # March and January


def test_units_change_no_conclusion():
    scaled = DATA.assign(
        x=1e3 * DATA.x + 1e7, y=1e3 * DATA.y, t=60 * DATA.t + 1e6, z=1e-4 * DATA.z + 9
    )
    first, second = (network(data).map().summary() for data in (DATA, scaled))
    rows = ["trend[east]", "sill", "space_decay", "time_decay"]
    assert_allclose(second.loc[rows].div([1e-4, 1e-8, 1e-3, 1], axis=0), first.loc[rows], rtol=1e-3)


def test_missing_values_are_dropped_and_counted():
    with pytest.warns(bs.BayesspecWarning, match="Dropped 2 of"):
        model = network(DATA.assign(z=DATA["z"].where(DATA.index > 1)))
    pd.testing.assert_frame_equal(
        model.classical().summary(), network(DATA[2:]).classical().summary()
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: pd.concat([d, d[d.t == 3][:1].assign(z=5.0)]), {}, r"repeated: 's\d at 3"),
        (lambda d: d.assign(x=d.x + (d.index == 0)), {}, "'s0' have two or more positions"),
        (lambda d: d.assign(zone=d.part), {}, "two or more regions"),
        (lambda d: d[d.id == "s1"], {}, "Too few points"),
        (lambda d: d.assign(z=1.0), {}, "constant"),
        (lambda d: d.assign(c=d.t), {}, "collinear"),
        (lambda d: d.drop(columns="id"), {}, "'id' is missing"),
        (lambda d: d, {"regions": {"s0": 1}}, "no entry for the stations"),
        (lambda d: d, {"period": "W"}, "needs dates"),
        (lambda d: d, {"period": 2, "aggregate": {"c": "biggest"}}, "bad entry"),
        (lambda d: d, {"priors": {"range": 1}}, "Unknown prior"),
        (lambda d: d, {"coupled": "auto"}, "True, False or None"),
        (lambda d: d, {"covariance": bs.Multiscale()}, "one isotropic Matern"),
        (lambda d: d, {"covariance": bs.Matern(), "priors": {"nu": 30}}, "at most 25"),
        (lambda d: d, {"error": "c"}, "column of its own"),
        (lambda d: d.assign(sd=-0.1), {"error": "sd"}, "cannot be negative"),
        (lambda d: d.assign(sd=0.0), {"error": "sd", "priors": {"nugget": 0}}, "must be positive"),
        (
            lambda d: d.assign(sd=0.1),
            {"error": "sd", "period": 2, "aggregate": {"z": "max"}},
            "not for a max",
        ),
    ],
)
def test_bad_input(change, options, words):
    with pytest.raises(ValueError, match=words):
        network(change(DATA), **options)


def test_bad_targets(fit):
    with pytest.raises(ValueError, match="'c' is missing for 2 of the targets"):
        fit.predict(DATA[:2].assign(t=99, c=np.nan))
    with pytest.raises(ValueError, match="'c' is missing from new"):
        fit.predict(DATA.drop(columns="c"))
    with pytest.raises(ValueError, match="never saw the seasons 'hot'"):
        fit.predict(DATA.assign(part="hot"))
    with pytest.raises(ValueError, match="for its new stations"):
        fit.predict(DATA.drop(columns=["x", "y"]).assign(id="new"))
