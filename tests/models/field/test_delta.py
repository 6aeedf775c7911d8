"""Delta families, against their two parts fitted by hand."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesspec as bs
from tests.one_matern import matern_field, matern_grid
from tests.reference import covariance, gaussian

XY, N, RNG = ("x", "y"), 300, np.random.default_rng(5)
ALL = pd.DataFrame(RNG.random((N + 200, 2)), columns=XY)
ALL = ALL.assign(c=RNG.normal(size=len(ALL)), swept=RNG.uniform(1, 3, len(ALL)))
FIELDS = [gaussian(covariance(*2 * [ALL[list(XY)]], sill, 0.3), RNG) for sill in (2, 0.5)]
ALL["z"] = (RNG.random(len(ALL)) < expit(0.3 - ALL["c"] + FIELDS[0])) * ALL["swept"]
ALL["z"] *= np.exp(2 + ALL["c"] / 2 + FIELDS[1]) * RNG.gamma(2, 0.5, len(ALL))
DATA, NEW = ALL[:N], ALL[N:]
FAMILIES = ["delta_gamma", "delta_lognormal"]


def model_of(family="delta_gamma", data=DATA, formula="z ~ c", **options):
    return matern_field(data, formula, XY, **{"family": family, "exposure": "swept"} | options)


@cache
def fit_of(family="delta_gamma"):
    return model_of(family).map(log_likelihood=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_parts_are_the_fits_of_presence_and_of_the_positive_rows(family):
    fit = fit_of(family)
    presence = model_of("bernoulli", DATA.assign(z=DATA["z"] > 0), exposure=None).map()
    amount = model_of(family.removeprefix("delta_"), DATA[DATA["z"] > 0]).map()
    for part, alone in {"presence": presence, "amount": amount}.items():
        expected = alone.summary()
        found = fit.summary().loc[f"{part}::" + expected.index].set_axis(expected.index)
        assert ((found - expected)["estimate"].abs() < 0.1 * expected["sd"]).all()
    p, positive = presence.predict(NEW)["mean"], amount.predict(NEW, limit=9)
    found = fit.predict(NEW, limit=9)
    assert_allclose(found["mean"], p * positive["mean"], rtol=0.03)
    assert_allclose(found["exceedance"], p * positive["exceedance"], atol=0.01)
    assert ((found["median"] == 0) == (fit.presence.predict(NEW)["mean"] <= 0.5)).all()
    assert not fit.warnings and family in repr(fit)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("noise", [True, False])
def test_draws_have_the_summaries(family, noise):
    found = fit_of(family).predict(NEW[:8], noise=noise, draws=8000, limit=6, seed=1)
    draws = found["draws"]
    assert (abs(draws.mean("draw") - found["mean"]) < 0.06 * found["sd"]).all()
    assert abs(np.log(draws.std("draw") / found["sd"])).mean() < 0.08
    assert_allclose((draws > 6).mean("draw"), found["exceedance"], atol=0.025)
    for bound, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert ((draws < found[bound]).mean("draw") < share + 0.02).all()
        assert ((draws <= found[bound]).mean("draw") > share - 0.02).all()
    assert noise == bool((draws == 0).any())


def test_a_total_is_that_of_joint_draws_of_the_cells():
    fit, cells = fit_of(), NEW.assign(area=NEW["x"], swept=1.0)
    found = fit.total(cells.drop(columns="swept"), weights="area")
    each = fit.predict(cells, noise=False, draws=4000, seed=1)
    sums = each["draws"].to_numpy() @ cells["area"]
    assert_allclose(found["mean"], each["mean"].to_numpy() @ cells["area"])
    assert_allclose(found["sd"], sums.std(), rtol=0.1)
    assert_allclose([found["lower"], found["upper"]], np.quantile(sums, [0.025, 0.975]), rtol=0.04)


def test_scores_and_log_likelihoods_are_the_sums_of_the_parts():
    fit, positive = fit_of(), NEW["z"] > 0
    found = bs.compare({"own": fit}, NEW).scores.iloc[0]
    of_presence = bs.compare({"own": fit.presence}, NEW.assign(z=positive)).scores["log_score"]
    of_amount = bs.compare({"own": fit.amount}, NEW[positive]).scores["log_score"]
    assert found["log_score"] == pytest.approx((of_presence + positive.mean() * of_amount).item())
    assert found["coverage"] > 0.92
    terms = fit.idata.log_likelihood["data"].mean(["chain", "draw"])
    crossed = bs.cross_validate(model_of(), folds=5).predictions["log_score"].sort_index()
    assert np.corrcoef(-terms, crossed)[0, 1] > 0.97
    with pytest.raises(ValueError, match="'delta_gamma' cannot take"):
        bs.compare({"own": fit}, NEW.assign(z=-1))


def test_an_offset_is_the_exposure_of_the_amounts_alone():
    found = model_of(formula="z ~ c + offset(log(swept))", exposure=None).map().predict(NEW)
    assert_allclose(found["mean"], fit_of().predict(NEW)["mean"], rtol=0.01)


def test_it_is_checked_drawn_and_saved(tmp_path):
    fit = fit_of()
    assert fit.check().ok and len(fit.check().worst) == 5
    assert (
        not model_of(data=DATA.assign(z=DATA["z"] * 30 ** (DATA.index % 15 == 0))).map().check().ok
    )
    slopes = fit.effect("c", at=[0, 1])["mean"].diff("c").squeeze()
    assert_allclose(slopes.sel(part=["presence", "amount"]), [-1, 0.5], atol=0.35)
    assert [axes[0].figure.get_suptitle() for axes in fit.plot_effects()] == ["presence", "amount"]
    plt.close("all")
    fit.save(tmp_path / "fit.nc")
    for again in (bs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit) and repr(again.amount) == repr(fit.amount)
        xr.testing.assert_identical(*(f.predict(NEW[:5], draws=2, seed=1) for f in (again, fit)))


def test_the_posterior_goes_into_pymc_and_comes_back():
    model = model_of(priors={"nu": 1.5, "amount::range": 0.3, "dispersion": (0.1, 2)})
    names = ["presence::sill", "presence::range", "amount::sill", "amount::dispersion"]
    assert [rv.name for rv in model.pymc.free_RVs] == names
    fit = model.sample(seed=1, posterior_predictive=40)
    assert not fit.warnings
    back = model.from_posterior(fit.idata)
    assert_allclose(back.summary().loc[names], fit.summary().loc[names], rtol=1e-3)
    replicates = fit.idata.posterior_predictive["z"]
    assert abs((replicates == 0).mean() - (DATA["z"] == 0).mean()) < 0.15
    assert np.corrcoef((replicates > 0).mean(["chain", "draw"]), DATA["c"])[0, 1] < -0.5


def test_a_group_with_no_positive_value_has_the_amounts_of_a_new_one():
    table = DATA.assign(g=np.where((DATA["z"] == 0) & (DATA.index < 40), 9, DATA.index % 5))
    amount = model_of(data=table, formula="z ~ (1|g)").map().amount
    xr.testing.assert_allclose(*(amount.predict(NEW[:3].assign(g=g)) for g in (9, 77)), rtol=1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"z": DATA["z"] + 1}, {}, "no presence to model. Use family='gamma'"),
        ({"z": DATA["z"] - 1}, {}, "'delta_gamma' cannot take 'z'.*negative"),
        ({"z": DATA["z"] * (DATA.index < 12)}, {}, "values of 'z' are positive"),
        ({"g": (DATA["z"] == 0) & (DATA.index < 40)}, {"formula": "z ~ C(g)"}, "say nothing of 'g"),
        ({"g": (DATA["z"] > 0) | (DATA.index > 40)}, {"formula": "z ~ C(g)"}, "of 'g=False'"),
        ({"below": False}, {"censored": "below"}, "delta family does not go with censored="),
        ({}, {"priors": {"presence::dispersion": 1}}, "Unknown prior"),
        ({}, {"priors": {"amounts::range": 1}}, "may start with 'presence::'"),
    ],
)
def test_bad_input_is_refused_by_the_constructor(columns, options, words):
    with pytest.raises(ValueError, match=words):
        model_of(data=DATA.assign(**columns), **options)


def test_without_a_field_it_is_two_regressions_that_keep_their_times():
    table = DATA.assign(year=2018 + DATA.index % 3, swept=1.0)
    fit = model_of(data=table, formula="z ~ C(year)", time="year", covariance=None).map()
    found = fit.total(NEW[:1].assign(swept=1.0), by="year")
    assert found["year"].dtype.kind == "i" and len(fit.plot_map(table)) == 3
    assert_allclose(found["mean"], table.groupby("year")["z"].mean(), rtol=0.04)
    plt.close("all")


def test_a_warning_names_its_part():
    held = {
        "nu": 1.5,
        "range": 0.3,
        "presence::sill": 2,
        "amount::sill": pm.Uniform.dist(50.0, 99.0),
    }
    with pytest.warns(bs.BayesspecWarning):
        (words,) = model_of(priors=held).map(flat=True).warnings
    assert words.startswith("In the amount: The estimate of 'sill' is on a bound")


def test_a_grid_is_refused():
    with pytest.raises(ValueError, match="delta family does not go with a LatticeField"):
        matern_grid(np.eye(12), family="delta_gamma")
