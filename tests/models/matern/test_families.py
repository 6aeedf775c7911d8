"""A field with a family or with detection limits, as a user meets it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import bayesspec as bs
from bayesspec.gp.latent import search
from tests.one_matern import matern_field, matern_grid
from tests.reference import covariance, gaussian

XY, N = ("x", "y"), 300
RNG = np.random.default_rng(4)
ALL = pd.DataFrame(RNG.random((N + 150, 2)), columns=XY).assign(c=RNG.normal(size=N + 150))
ALL["eta"] = 0.5 * ALL["c"] + gaussian(covariance(*2 * [ALL[list(XY)]], length=0.3), RNG)
ALL["size"] = RNG.integers(1, 12, len(ALL))
MEAN = ALL["size"] * np.exp(ALL["eta"])
NOISY = ALL["eta"] + 0.3 * RNG.normal(size=len(ALL))
ALL = ALL.assign(
    bernoulli=RNG.random(len(ALL)) < expit(ALL["eta"]),
    binomial=RNG.binomial(ALL["size"], expit(ALL["eta"])),
    poisson=RNG.poisson(MEAN),
    negative_binomial=RNG.poisson(MEAN * RNG.gamma(2, 0.5, len(ALL))),
    gamma=MEAN * RNG.gamma(2, 0.5, len(ALL)),
    tweedie=RNG.gamma(RNG.poisson(0.6 * MEAN**0.5), MEAN**0.5 / 0.6),
    student=ALL["eta"] + 0.3 * RNG.standard_t(4, len(ALL)),
    censored=np.exp(np.maximum(NOISY, NOISY.quantile(0.4))),
    below=NOISY.quantile(0.4) > NOISY,
    lognormal=MEAN * RNG.lognormal(-0.15, 0.3**0.5, len(ALL)),
    beta=RNG.beta(expit(ALL["eta"]) / 0.1, expit(-ALL["eta"]) / 0.1),
)
DATA, NEW = ALL[:N], ALL[N:]
OPTIONS = {name: {"family": name} for name in ("bernoulli", "student", "beta")}
OPTIONS["binomial"] = {"family": "binomial", "trials": "size"}
OPTIONS["censored"] = {"censored": "below", "transform": "log"}
for name in ("poisson", "negative_binomial", "gamma", "lognormal", "tweedie"):
    OPTIONS[name] = {"family": name, "exposure": "size"}
EXPECTED = dict.fromkeys(OPTIONS, MEAN) | {
    "bernoulli": expit(ALL["eta"]),
    "binomial": ALL["size"] * expit(ALL["eta"]),
    "beta": expit(ALL["eta"]),
    "student": ALL["eta"],
    "censored": np.exp(ALL["eta"]),
}
OWN_ROWS = {
    "bernoulli": {},
    "binomial": {"nugget": None},
    "poisson": {"nugget": None},
    "negative_binomial": {"dispersion": 0.5},
    "gamma": {"dispersion": 0.5},
    "tweedie": {"dispersion": 2 / 0.6, "power": 1.5},
    "lognormal": {"dispersion": 0.3},
    "beta": {"dispersion": 0.1},
    "student": {"nugget": 0.09},
    "censored": {"nugget": 0.09},
}


def model_of(name, data=DATA, **changes):
    return matern_field(data, name, XY, **{"covariates": ["c"]} | OPTIONS[name] | changes)


@cache
def fit_of(name):
    return model_of(name).map()


@pytest.mark.parametrize("name", OPTIONS)
def test_the_parameters_and_the_expected_response_are_recovered(name):
    fit, truth = fit_of(name), {"sill": 1, "range": 0.3, "nu": 1.5} | OWN_ROWS[name]
    table = fit.summary()
    assert list(table.index) == [*truth, "beta[intercept]", "beta[c]"] and not fit.warnings
    for row, value in (truth | {"beta[c]": 0.5}).items():
        assert value is None or abs(table["estimate"][row] - value) < 3.5 * table["sd"][row], row
    mapped = fit.predict(NEW, noise=False).to_dataframe()
    assert EXPECTED[name][N:].between(mapped["lower"], mapped["upper"]).mean() > 0.8
    assert np.corrcoef(mapped["median"], EXPECTED[name][N:])[0, 1] > 0.75


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("noise", [True, False])
def test_draws_have_the_summaries(name, noise):
    limit = 0.6 if name in ("bernoulli", "student", "censored", "beta") else 2
    found = fit_of(name).predict(NEW[:8], noise=noise, draws=4000, limit=limit, seed=1)
    draws = found["draws"]
    assert (abs(draws.mean("draw") - found["mean"]) < 0.08 * found["sd"]).all()
    assert abs(np.log(draws.std("draw") / found["sd"])).mean() < 0.08
    if not (noise and name == "bernoulli"):  # where the limit is about the probability
        np.testing.assert_allclose((draws > limit).mean("draw"), found["exceedance"], atol=0.035)
    for bound, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert ((draws < found[bound]).mean("draw") < share + 0.035).all()
        assert ((draws <= found[bound]).mean("draw") > share - 0.035).all()
    counts = noise and name in ("bernoulli", "binomial", "poisson", "negative_binomial")
    assert counts == bool((draws % 1 == 0).all())


@pytest.mark.parametrize("name", OPTIONS)
def test_the_right_family_passes_its_check_and_survives_saving(name, tmp_path):
    fit = fit_of(name)
    assert fit.check().table["p_value"].min() > 1e-3  # there are some 35 in all
    assert len(fit.check().worst) == 5
    fit.save(tmp_path / "fit.nc")
    for again in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit) and repr(again.check()) == repr(fit.check())
        xr.testing.assert_identical(*(f.predict(NEW[:5], draws=2, seed=1) for f in (again, fit)))


def test_the_posterior_goes_into_pymc_and_comes_back():
    model = model_of("negative_binomial", priors={"range": (0.1, 0.6)})
    fit = model.sample(500, 200, 2, seed=1, posterior_predictive=10)
    assert len(model.pymc.potentials) == 1 and fit.summary()["r_hat"].max() < 1.1
    back = pickle.loads(pickle.dumps(model)).from_posterior(fit.idata)
    np.testing.assert_allclose(
        back.idata.posterior["dispersion"], fit.idata.posterior["dispersion"]
    )
    replicates = fit.idata.posterior_predictive["negative_binomial"]
    assert (replicates % 1 == 0).all()
    assert np.corrcoef(replicates.median(["chain", "draw"]), DATA["size"])[0, 1] > 0.4
    for procedure in (model.classical, lambda: model.local_estimates(NEW)):
        with pytest.raises(ValueError, match="No paper's procedure"):
            procedure()


def test_row_order_and_the_unit_of_amounts_change_nothing():
    other = DATA[::-1].assign(tweedie=1000 * DATA["tweedie"][::-1])
    found, expected = model_of("tweedie", other).map(), fit_of("tweedie")
    shift = (found.summary() - expected.summary())["estimate"] / expected.summary()["sd"]
    assert shift.drop(["beta[intercept]", "dispersion"]).abs().max() < 0.02
    np.testing.assert_allclose(found.predict(NEW)["sd"], 1000 * expected.predict(NEW)["sd"], 0.01)


def test_a_prior_on_a_tweedies_dispersion_is_in_the_data_s_units():
    free = fit_of("tweedie").summary()["estimate"]
    held = model_of("tweedie", priors={"dispersion": free["dispersion"]}).map().summary()
    assert "dispersion" not in held.index
    assert ((held["estimate"] - free).dropna().abs() < 0.3 * held["sd"].sort_index()).all()


def test_shares_at_an_end_are_limits():
    limited = DATA.assign(beta=DATA["beta"].clip(0.25, 0.75))
    limited["mark"] = np.select([DATA["beta"] < 0.25, DATA["beta"] > 0.75], ["<", ">"], "")
    found, expected = (
        model_of("beta", limited, censored="mark").map().summary(),
        fit_of("beta").summary(),
    )
    assert ((found - expected)["estimate"].abs() < 2 * found["sd"]).all()


def test_a_fit_with_every_parameter_fixed_is_that_of_its_mode():
    free = fit_of("poisson")
    held = model_of("poisson", priors=free.summary()["estimate"][:4].to_dict()).map()
    np.testing.assert_allclose(held.predict(NEW)["mean"], free.predict(NEW)["mean"], rtol=0.01)


def test_a_start_from_some_of_the_rows_ends_at_the_same_mode(monkeypatch):
    plain = model_of("poisson").map().summary()
    monkeypatch.setattr(search, "_MANY_ROWS", N - 1)
    monkeypatch.setattr(search, "_LEAST_CONTRAST", 10)
    thinned = model_of("poisson").map().summary()
    shifts = (thinned["estimate"] - plain["estimate"]).abs() / plain["sd"]
    assert 0 < shifts.max() < 0.3


def test_a_prediction_ignores_its_batch():
    fit = fit_of("poisson")
    xr.testing.assert_allclose(fit.predict(NEW[:3]), fit.predict(NEW).isel(site=slice(3)))
    assert not fit.predict(NEW[:0])["mean"].size


def test_scores_prefer_the_right_family():
    wrong = matern_field(DATA, "gamma", XY, covariates=["c"], transform="sqrt").map()
    scores = bs.compare({"right": fit_of("gamma"), "wrong": wrong}, NEW).scores
    assert (scores.loc["right"] < scores.loc["wrong"])[["crps", "log_score"]].all()
    found = bs.cross_validate(model_of("bernoulli"), folds=2)
    p, y = found.predictions["mean"], found.predictions["observed"]
    assert found.scores["brier"].item() == pytest.approx(np.mean((p - y) ** 2))
    assert found.scores["log_score"].item() == pytest.approx(-np.log(1 - abs(p - y)).mean(), 1e-4)


def test_a_limit_is_scored_as_a_limit_by_every_fit():
    halved = DATA.assign(censored=DATA["censored"] / (1 + DATA["below"]))
    fits = {"right": fit_of("censored"), "half": model_of("censored", halved, censored=None).map()}
    scores, below = bs.compare(fits, NEW[NEW["below"]]).scores, NEW[NEW["below"]]
    for name, fit in fits.items():
        under = 1 - fit.predict(below, limit=below["censored"].max())["exceedance"]
        assert scores["log_score"][name] == pytest.approx(-np.log(under).mean())
    found = bs.cross_validate(model_of("censored"), folds=2).predictions
    assert found["censored"].sum() == DATA["below"].sum()


def test_outliers_hardly_move_students_map():
    gross = np.arange(N) % 50 == 0
    tables = DATA.assign(student=DATA["student"] + 40 * gross), DATA[~gross]
    maps = (model_of("student", table).map().predict(NEW)["mean"].values for table in tables)
    found, clean = (np.linalg.norm(own - NEW["eta"]) for own in maps)
    assert found < 1.1 * clean


def test_check_names_overdispersion_and_excess_zeros():
    assert "negative_binomial" in " ".join(
        model_of("negative_binomial", family="poisson").map().check().messages
    )
    lost = DATA.assign(poisson=4 * DATA["poisson"] * (np.arange(N) % 4 > 0))
    assert "Excess zeros" in " ".join(model_of("poisson", lost).map().check().messages)


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
@pytest.mark.parametrize("name", ["bernoulli", "poisson", "tweedie"])
def test_a_gaussian_fit_names_the_family_to_try(name):
    assert f'family="{name}"' in matern_field(DATA, name, XY).map().check().messages[0]


@pytest.mark.parametrize("c", [DATA["bernoulli"] + 0.0, DATA["bernoulli"] + 0.01 * DATA["c"]])
def test_perfect_separation_is_finite_and_reported(c):
    with pytest.warns(bs.BayesspecWarning, match="'c', as happens under perfect separation"):
        fit = model_of("bernoulli", DATA.assign(c=c)).map()
    assert fit.summary().abs().max().max() < 100


def test_counts_that_tie_at_one_site_are_kept_but_a_doubled_table_counts_once():
    revisited = pd.concat([DATA, DATA[:80].assign(bernoulli=np.arange(80) % 2 == 0)])
    assert "380 observations" in repr(model_of("bernoulli", revisited))
    with pytest.warns(bs.BayesspecWarning, match="copies of others"):
        assert "300 observations" in repr(model_of("poisson", pd.concat([DATA, DATA])))


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "auto"},
        {"covariance": bs.Matern(0.5) + bs.Matern(1.5, anisotropic=True)},
        {"lonlat": True},
    ],
)
def test_every_covariance_maps_counts(options):
    mapped = model_of("poisson", **options).map().predict(NEW, noise=False)
    assert np.std(np.log(mapped["median"] / MEAN[N:])) < 0.4


def test_counts_that_never_change_are_mapped_in_time():
    """Such a field is a lasting pattern, or one that changes very slowly."""
    table = ALL.assign(t=np.arange(len(ALL)) % 5)
    fit = model_of("poisson", table[:N], time="t").map()
    mapped = fit.predict(table[N:], noise=False)
    assert np.std(np.log(mapped["median"] / MEAN[N:])) < 0.4


@pytest.mark.parametrize(
    ("name", "columns", "options", "words"),
    [
        ("poisson", {"poisson": DATA["poisson"] - 1}, {}, "negative"),
        ("poisson", {"poisson": DATA["poisson"] / 2}, {}, "not whole"),
        ("poisson", {"poisson": 0}, {}, "Every value"),
        ("poisson", {"size": -DATA["size"]}, {}, "exposure in 'size' must be zero or more"),
        ("binomial", {"size": 2}, {}, "more than the trials"),
        ("binomial", {"size": DATA["size"] + 0.5}, {}, "whole numbers"),
        ("binomial", {"binomial": DATA["size"]}, {}, "single class"),
        ("bernoulli", {"bernoulli": 0}, {}, "single class"),
        ("bernoulli", {"bernoulli": DATA["poisson"]}, {}, "neither 0 nor 1"),
        ("gamma", {"gamma": DATA["tweedie"]}, {}, "not positive"),
        ("beta", {"beta": 100 * DATA["beta"]}, {}, "Divide percentages"),
        ("beta", {"beta": DATA["beta"].round()}, {}, "exactly 0 or 1.*censored="),
        ("censored", {"below": True}, {}, "Every value of 'censored' is censored"),
        ("censored", {"below": DATA["size"]}, {}, "must be true, 1 or"),
        ("binomial", {}, {"trials": None}, "needs trials="),
        ("bernoulli", {}, {"exposure": "size"}, "exposure= goes with"),
        ("poisson", {}, {"family": "Poison"}, "is not known"),
        ("poisson", {}, {"transform": "sqrt"}, "not go with transform="),
        ("poisson", {}, {"varying": ["sill"]}, "varying= does not go with family="),
        ("poisson", {}, {"likelihood": "published"}, "No paper's procedure"),
        ("poisson", {}, {"error": "size"}, "not go with error="),
        ("gamma", {}, {"priors": {"nugget": 1}}, "has no nugget"),
        ("student", {}, {"priors": {"df": 1}}, "df must lie"),
    ],
)
def test_bad_input_is_refused_by_the_constructor(name, columns, options, words):
    with pytest.raises(ValueError, match=words):
        model_of(name, DATA.assign(**columns), **options)


def test_targets_need_their_trials():
    with pytest.raises(ValueError, match="make it 1 and give noise=False"):
        fit_of("binomial").predict(NEW.drop(columns="size"))
    with pytest.raises(ValueError, match="limit must be a finite number"):
        fit_of("binomial").predict(NEW, limit="high")


def test_a_grid_is_fitted_as_its_cells_are(tmp_path):
    rng, axis = np.random.default_rng(1), np.arange(26.0)
    cells = xr.DataArray(np.zeros((26, 26)), {"y": axis[::-1], "x": axis}, name="z")
    table = cells.to_dataframe().reset_index().assign(area=rng.uniform(1, 3, 26 * 26))
    field = gaussian(covariance(*2 * [table[list(XY)]], length=8), rng)
    table["z"] = np.where(
        rng.random(len(table)) < 0.15, np.nan, rng.poisson(table["area"] * np.exp(field))
    )
    grid, area = (
        cells.copy(data=table[n].to_numpy().reshape(26, 26)).rename(n) for n in ("z", "area")
    )
    fit = matern_grid(grid, family="poisson", exposure=area).map()
    twin = matern_field(table.dropna(), "z", XY, family="poisson", exposure="area").map()
    found, expected = fit.predict(), twin.predict(table)
    assert found["mean"].dims == ("y", "x") and fit.check().ok
    np.testing.assert_allclose(found["mean"].values.ravel(), expected["mean"], rtol=0.03)
    np.testing.assert_allclose(fit.predict(table[:5])["sd"], found["sd"][0, :5])
    scores = bs.compare({"grid": fit, "sites": twin}, table.dropna()[:50]).scores["log_score"]
    assert scores["grid"] == pytest.approx(scores["sites"], rel=0.01)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bs.load(tmp_path / "fit.nc").predict(), found)
    with pytest.raises(ValueError, match="need a Matern"):
        bs.LatticeField(grid, family="poisson", covariance=bs.SAR())
    with pytest.raises(ValueError, match="No paper's procedure"):
        matern_grid(grid, family="poisson").classical()
