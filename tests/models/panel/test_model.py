import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.models.panel import kalman as panel_filter
from bayesspec.models.panel import likelihood
from bayesspec.models.panel.effects import counts_of
from bayesspec.models.panel.mean import pack
from bayesspec.models.panel.targets import read_request
from tests import reference
from tests.models.panel.reference import TRUTH, eight_steps, field_covariance, panel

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


def covariance(a, b, theta, end, coupled=False):
    """Of everything but the nugget and the effects with flat priors."""
    same_id, same_zone = (a[k].to_numpy(str)[:, None] == b[k].to_numpy(str) for k in ("id", "zone"))
    levels = theta[3] * np.exp(-theta[4] * cdist(a[["x", "y"]], b[["x", "y"]])) + theta[5] * same_id
    trends = theta[6] ** 2 * np.outer(a["t"] / end - 0.5, b["t"] / end - 0.5) * same_zone
    drift = theta[7] * np.exp(-theta[8] * cdist(a[["t"]], b[["t"]])) * same_id
    return field_covariance(a, b, *theta[:3], coupled) + levels + trends + drift


def design(table):
    return np.column_stack([np.ones(len(table)), table["t"], table["c"], table["part"] == "wet"])


@given(st.integers(0, 100), st.floats(0, 0.5), st.booleans())
def test_the_filter_gives_the_dense_likelihood_and_its_gradient(seed, missing, coupled):
    data = panel(6, 24, seed, missing)
    data = data[~data["t"].isin([5, 6])]
    data = data.assign(t=data["t"] - data["t"].min())
    mean = network(data, coupled=coupled)._form.mean
    points, step = mean.panel.points, mean.panel.step

    def kernel(theta):
        return likelihood.panel_kernel(
            np.insert(theta, 9, 0), cdist(points, points), counts_of(mean), *pack(mean.blocks)
        )

    gaps = []
    for theta in np.exp(0.7 * np.random.default_rng(seed).normal(size=(2, 11))):
        matrix = covariance(
            *[data.assign(t=data["t"] / step)] * 2, theta, data["t"].max() / step, coupled
        )
        matrix += np.diag(np.where(data["part"] == "wet", theta[10], theta[9]))
        gaps.append(
            kernel(theta)[0]
            - reference.restricted_loglik(matrix, design(data), data["z"].to_numpy())
        )
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)
    assert_allclose(
        np.delete(kernel(theta)[1], 9),
        reference.finite_gradient(lambda t: kernel(t)[0], theta),
        atol=1e-5,
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_gaps_forecasts_and_new_stations_match_dense_kriging(coupled):
    fixed = {**TRUTH, **LEVELS, "nugget": 0.3}
    fit = network(priors=fixed, coupled=coupled).map()
    known = (
        DATA.groupby("id")
        .first()
        .reset_index()
        .iloc[[0, 0, 1, 7, 7]]
        .assign(t=[-3, 10.5, 12, 30, 33])
    )
    fresh = known.iloc[[0, 0, 2, 4]].assign(id=["a", "a", "b", "c"], t=[12, 13, 12, 31])
    new = pd.concat([known, fresh.assign(y=fresh["y"] + 0.02)], ignore_index=True)
    theta = [*TRUTH.values(), *LEVELS.values()]
    mean, expected = reference.universal_kriging(
        covariance(DATA, DATA, theta, 29, coupled) + 0.3 * np.eye(len(DATA)),
        covariance(DATA, new, theta, 29, coupled),
        covariance(new, new, theta, 29, coupled),
        design(DATA), DATA["z"].to_numpy(), design(new),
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
    assert_allclose(fit.predict(new)["sd"] ** 2, sd**2 + 0.3, rtol=1e-6)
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
    return network(panel(10, 80, seed=1, trends=(2, -1))).sample(300, 100, 2, seed=1)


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
    assert network(data, drift=False).map().summary()["upper"]["time_decay"] < TRUTH["time_decay"]


def test_loglik_without_the_drifts_parameters_has_none():
    values = {**TRUTH, **dict(list(LEVELS.items())[:4]), "nugget": 0.3}
    first, second = (network(drift=drift).loglik(**values) for drift in (True, False))
    assert first.eval(mode="FAST_COMPILE") == second.eval(mode="FAST_COMPILE")


def test_equal_trends_are_told_from_no_trend():
    model = network(panel(10, 80, seed=2, trends=(2, 2)))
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
