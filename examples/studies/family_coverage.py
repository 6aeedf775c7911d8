"""How often the intervals hold the truth, for counts, presence and detection limits."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesspec as bs
from examples.support.events import covariance, make_events
from examples.support.families import latent_field
from examples.support.report import options, publish

TRUTH = {"sill": 1.0, "range": 0.15, "nu": 1.0, "nugget": 0.2, "beta[c]": 0.5}
IN_TIME = {"time_range": 15.0, "lasting_sill": 0.5, "lasting_range": 0.1}
INTERCEPTS = {"poisson": -0.7, "bernoulli": 0.0, "censored": 0.0, "poisson in time": -0.2}
NEW = 200


def places_and_field(case, n, rng):
    if case == "poisson in time":
        table = make_events("stations", n, rng)
        matrix = covariance(table, TRUTH | IN_TIME | {"nugget": 1e-8})
        return table, np.linalg.cholesky(matrix) @ rng.normal(size=n)
    table = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    return table, latent_field(table.to_numpy(), rng, TRUTH["sill"], TRUTH["range"], TRUTH["nu"])


def replicate(case, n, rng):
    """Whether each interval holds its truth, and the share of new sites where the field's does."""
    table, field = places_and_field(case, n + NEW, rng)
    family, time = case.split()[0], "t" if "t" in table else None
    table["c"] = rng.normal(size=len(table))
    eta = INTERCEPTS[case] + TRUTH["beta[c]"] * table["c"] + field
    noisy = eta + np.sqrt(TRUTH["nugget"]) * rng.normal(size=len(table))
    if family == "poisson":
        table["z"], expected = rng.poisson(np.exp(noisy)), np.exp(eta + TRUTH["nugget"] / 2)
    elif family == "bernoulli":
        table["z"], expected = rng.random(len(table)) < expit(eta), expit(eta)
    else:
        limit, expected = np.quantile(noisy, 0.4), eta
        table["z"], table["below"] = np.maximum(noisy, limit), noisy < limit
    table.attrs["real_values"] = [99, 999]  # counts that would pass for codes
    observed = {"censored": "below"} if family == "censored" else {"family": family}
    model = bs.MaternField(
        table[:n], "z", ("x", "y"), covariates=["c"], time=time, covariance=bs.Matern(), **observed
    )
    fit = model.sample(draws=500, tune=200, chains=2, seed=rng, progressbar=False)
    found, truth = fit.summary(), pd.Series(TRUTH | IN_TIME | {"beta[intercept]": INTERCEPTS[case]})
    hits = truth[found.index].between(found["lower"], found["upper"]).to_dict()
    mapped = fit.predict(table[n:], noise=False, progressbar=False).to_dataframe()
    hits["the field"] = expected[n:].between(mapped["lower"], mapped["upper"]).mean()
    return hits | {"fits that warn": bool(fit.warnings)}


if __name__ == "__main__":
    args = options(__doc__, replicates=200, replicates_in_time=100, sites=700)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    columns = {}
    for number, case in enumerate(INTERCEPTS):
        replicates = args.replicates_in_time if case == "poisson in time" else args.replicates
        streams = np.random.default_rng(number).spawn(replicates)
        found = pd.DataFrame([replicate(case, args.sites, rng) for rng in streams])
        columns[case] = (100 * found.mean()).map("{:.0f}".format)
        print(case, columns[case].to_dict(), flush=True)
    table = pd.DataFrame(columns).reindex(columns["poisson in time"].index).fillna("")
    publish("family coverage", table.rename_axis("row").reset_index())
