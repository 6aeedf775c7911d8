import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.runtime.messages import silenced
from tests import reference
from tests.one_matern import matern_field

SILL, NUGGET = np.array([[1, 1.6], [1.6, 4]]), np.array([[0.1, 0.1], [0.1, 0.4]])


def joint(a, b, sill=SILL, length=0.15):
    return np.kron(reference.covariance(a, b, length=length), sill)


def survey(n, missing):
    """u is missing from the first rows. Returns the table and the u that were left out."""
    rng = np.random.default_rng(n)
    sites = rng.random((n, 2))
    y = reference.gaussian(joint(sites, sites) + np.kron(np.eye(n), NUGGET), rng).reshape(n, 2)
    data = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": y[:, 0], "v": y[:, 1] + 5})
    return data.assign(u=data.u.where(data.index >= missing)), y[:missing, 0]


def field(data):
    return bs.MaternField(data, ["u", "v"], ("x", "y"), covariance=bs.Matern(1.5))


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-5), (800, 0.15)])
def test_cokriging_matches_the_dense_system(n, tolerance):
    data, _ = survey(n, 60)
    fit = field(data).map()
    e = fit.summary()["estimate"]

    def matrix(name, correlation):
        sds = np.sqrt([e[f"{name}[u]"], e[f"{name}[v]"]])
        return np.outer(sds, sds) * np.where(np.eye(2), 1, e[f"{correlation}[u, v]"])

    sites, y = data[["x", "y"]].to_numpy(), data[["u", "v"]].to_numpy().ravel()
    full = joint(sites, sites, matrix("sill", "correlation"), e["range"])
    full += np.kron(np.eye(n), matrix("nugget", "nugget_correlation"))
    seen, x = np.isfinite(y), np.tile(np.eye(2), (n, 1))
    mean, covariance = reference.universal_kriging(
        full[seen][:, seen], full[seen][:, ~seen], full[~seen][:, ~seen], x[seen], y[seen], x[~seen]
    )
    found, sd = fit.predict(data[:60]).sel(variable="u"), np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(((found["mean"] - mean) / sd) ** 2)) < tolerance
    assert_allclose(found["sd"], sd, rtol=tolerance / 3)


def test_correlations_draws_and_storage(tmp_path):
    data, held_out = survey(600, 200)
    fit = field(data).sample(draws=500, chains=2, seed=1)
    truth = pd.Series(
        {
            "correlation[u, v]": 0.8,
            "nugget_correlation[u, v]": 0.5,
            "sill[v]": 4,
            "beta[v, intercept]": 5,
        }
    )
    summary = fit.summary().loc[truth.index]
    assert (np.abs(summary["estimate"] - truth) < 3.5 * summary["sd"]).all()

    alone = matern_field(data.dropna(), "u", ("x", "y")).map().predict(data[:200])["mean"]
    both = fit.predict(data[:200])["mean"].sel(variable="u")
    assert np.mean((both - held_out) ** 2) < 0.9 * np.mean((alone - held_out) ** 2)

    far = {"x": [9.0], "y": [9.0]}
    with silenced():
        found, latent = fit.predict(far, draws=2000, seed=1), fit.predict(far, noise=False)
    assert found["draws"].dims == ("draw", "variable", "site")
    assert np.corrcoef(found["draws"][:, :, 0].T)[0, 1] == pytest.approx(0.77, abs=0.12)
    assert (latent["sd"] < found["sd"]).all()
    fit.save(tmp_path / "fit.nc")
    with silenced():
        again = bs.load(tmp_path / "fit.nc").predict(far, draws=2000, seed=1)
    xr.testing.assert_identical(again, found)
    assert fit.check().table["p_value"].min() > 1e-4


def test_local_estimates_are_matrices():
    local = field(survey(800, 0)[0]).local_estimates([[0.5, 0.5]], bandwidth=0.2, frequencies=100)
    sill = local["sill"].isel(site=0).to_numpy()
    assert sill[0, 1] / np.sqrt(sill[0, 0] * sill[1, 1]) == pytest.approx(0.8, abs=0.15)


def test_bad_input():
    data, _ = survey(50, 45)
    with pytest.raises(ValueError, match="5 complete rows of 'u'"):
        field(data)
    with pytest.raises(ValueError, match="different columns"):
        matern_field(data, ["v", "v"], ("x", "y"))
    data, _ = survey(50, 5)
    with pytest.warns(bs.BayesspecWarning, match="Dropped 2 of 50"):
        field(data.assign(v=data.v.where(data.index >= 2)))
