"""Limits on either side, with known errors, under a family and on a grid, against textbook EP."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesspec as bs
from bayesspec.cli import main
from bayesspec.data.censoring import censor
from bayesspec.gp.latent import propagation
from bayesspec.models.base import source_of
from bayesspec.models.matern.model import observations_of
from bayesspec.results.fit import held_out
from tests import reference
from tests.one_matern import matern_field, matern_grid

XY, SMOOTH, RNG = ("x", "y"), bs.Matern(1.5), np.random.default_rng(0)
CELLS = np.argwhere(np.ones((11, 11))) / 10
TABLE = reference.survey(121, 0, sites=CELLS).assign(sd=RNG.uniform(0.05, 0.5, 121))
TABLE["count"] = RNG.poisson(np.exp(TABLE.z - 2))
LOW, HIGH = 2.3, 3.8
CLIPPED = TABLE.assign(
    z=TABLE.z.clip(LOW, HIGH), mark=np.select([TABLE.z < LOW, TABLE.z > HIGH], ["<", ">"], "")
)
COUNTS = TABLE.assign(
    count=TABLE["count"].clip(2, 6),
    mark=np.select([TABLE["count"] < 2, TABLE["count"] > 6], ["<", ">"], ""),
)


def assert_textbook(fit, found, log_density, link=np.asarray):
    """`found` is the prediction of the latent field at the sites."""
    e = fit.summary()["estimate"]
    matrix = reference.covariance(CELLS, CELLS, e["sill"], e["range"]) + 1e3
    _, mean, covariance = reference.expectation_propagation(matrix, log_density)
    median, upper = (link(found[name].to_numpy().ravel()) for name in ("median", "upper"))
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((median - mean) / sd).max() < 0.1
    assert_allclose((upper - median) / stats.norm.ppf(0.975), sd, rtol=0.03)


def gaussian_rows(fit):
    sds = np.sqrt(fit.summary()["estimate"]["nugget"] + TABLE.sd**2)
    by_mark = {"<": stats.norm.logcdf, ">": stats.norm.logsf, "": stats.norm.logpdf}
    return lambda i, eta: by_mark[CLIPPED.mark[i]]((CLIPPED.z[i] - eta) / sds[i])


@pytest.fixture(scope="module")
def model():
    return bs.MaternField(CLIPPED, "z", XY, covariance=SMOOTH, censored="mark", error="sd")


def test_both_limits_with_known_errors(model):
    fit = model.map()
    assert_textbook(fit, fit.predict(TABLE, noise=False), gaussian_rows(fit))
    above = CLIPPED[CLIPPED.mark == ">"]
    expected = -np.log(fit.predict(above, limit=HIGH)["exceedance"]).mean()
    assert held_out(fit, above)["z"].scores()["log_score"] == pytest.approx(float(expected))


def test_a_grid():
    layers = {name: CLIPPED[name].to_numpy().reshape(11, 11) for name in ("z", "mark", "sd")}
    options = {
        "covariance": SMOOTH,
        "spacing": 0.1,
        "censored": layers["mark"],
        "error": layers["sd"],
    }
    model = matern_grid(layers["z"], **options)
    fit = model.map()
    assert_textbook(fit, fit.predict(noise=False), gaussian_rows(fit))
    assert f"{(CLIPPED.mark != '').sum()} censored" in repr(fit) and fit.check().ok
    source = source_of(model)
    again = source.build(np.where(np.arange(121) % 2, source.observed(), np.nan))
    assert_allclose(again._grid.response.side, model._grid.response.side)


def test_counts_beyond_their_limits():
    options = {"family": "poisson", "censored": "mark", "priors": {"nugget": 0}}
    fit = bs.MaternField(COUNTS, "count", XY, covariance=SMOOTH, **options).map()

    def log_density(i, eta):
        given = stats.poisson(np.exp(eta))
        chance = {"<": given.cdf(1), ">": given.sf(6), "": given.pmf(COUNTS["count"][i])}
        return np.log(chance[COUNTS.mark[i]] + 1e-300)

    assert_textbook(fit, fit.predict(TABLE, noise=False), log_density, np.log)
    above = COUNTS[COUNTS.mark == ">"]
    expected = -np.log(fit.predict(above, limit=6)["exceedance"]).mean()
    assert held_out(fit, above)["count"].scores()["log_score"] == pytest.approx(float(expected))
    assert fit.check().ok


@pytest.mark.parametrize("cells", [("<2", ">6"), ("<=1", ">= 7"), ("≤1", "≥7"), ("< 2", "≥7")])
def test_limits_in_a_file(cells, tmp_path):
    text = np.select([COUNTS.mark == "<", COUNTS.mark == ">"], cells, COUNTS["count"].astype(str))
    COUNTS[list(XY)].assign(n=text).to_csv(tmp_path / "counts.csv", index=False)
    table = bs.read_table(tmp_path / "counts.csv", censored="n")
    found = observations_of(matern_field(table, "n", XY, family="poisson", censored="n_censored"))
    assert_allclose(found.y, TABLE["count"].clip(1, 7).to_numpy()[found.rows])
    assert_allclose(found.response.side, 1 * (found.y == 7) - (found.y == 1))


def test_the_command_reads_an_upper_limit(tmp_path):
    CLIPPED.assign(z=CLIPPED.mark + CLIPPED.z.astype(str)).to_csv(tmp_path / "in.csv", index=False)
    arguments = [
        str(tmp_path / "in.csv"),
        "--value",
        "z",
        "--coords",
        "x",
        "y",
        "--at",
        str(tmp_path / "at.csv"),
    ]
    TABLE[list(XY)].to_csv(tmp_path / "at.csv", index=False)
    assert (
        main(["krige", *arguments, "--covariance", "matern", "--out", str(tmp_path / "out.csv")])
        == 0
    )
    above = CLIPPED.mark == ">"
    found = pd.read_csv(tmp_path / "out.csv")["mean"][above].mean()
    whole, clipped = (
        matern_field(own, "z", XY).map().predict(TABLE[above])["mean"].mean()
        for own in (TABLE, CLIPPED)
    )
    assert abs(found - whole) < abs(clipped - whole) / 2


def test_an_upper_limit_needs_its_number():
    with pytest.raises(ValueError, match="that limit is missing"):
        matern_field(
            CLIPPED.assign(z=CLIPPED.z.mask(CLIPPED.mark == ">")), "z", XY, censored="mark"
        )


def test_new_values_meet_the_same_limits():
    y, sides = np.array([1.0, 3, 5, 6, 8, 9]), np.array([-1, 0, -1, 0, 1, 0])
    found = censor(np.array([0.0, 20, 4, 4, 0, 20]), y, sides)
    assert_allclose(found, [[1, 8, 5, 5, 5, 20], [-1, 1, -1, -1, -1, 0]])
    assert_allclose(censor(y, y, sides), [y, sides])


def test_predictions_are_refused_where_ep_does_not_converge(model, monkeypatch):
    assert model.pymc.free_RVs  # the emulator is made first
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 1)
    monkeypatch.setattr(propagation, "_MAP_TOLERANCE", 1e-12)
    monkeypatch.setattr(propagation, "_DIVERGED", 1e-12)
    with pytest.raises(ValueError, match="did not converge at 9 of the 9 parameter sets"):
        model.map()
