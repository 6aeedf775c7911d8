"""How often the intervals hold the truth, for counts, presence and detection limits."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesspec as bs
from examples.support.families import latent_field
from examples.support.report import options, publish

TRUTH = {"sill": 1.0, "range": 0.15, "nu": 1.0, "nugget": 0.2, "beta[c]": 0.5}
INTERCEPTS = {"poisson": -0.7, "bernoulli": 0.0, "censored": 0.0}
NEW = 200


def replicate(case, n, rng):
    """Whether each interval holds its truth, and the share of new sites where the field's does."""
    table = pd.DataFrame(rng.random((n + NEW, 2)), columns=["x", "y"])
    field = latent_field(table.to_numpy(), rng, TRUTH["sill"], TRUTH["range"], TRUTH["nu"])
    table["c"] = rng.normal(size=len(table))
    eta = INTERCEPTS[case] + TRUTH["beta[c]"] * table["c"] + field
    noisy = eta + np.sqrt(TRUTH["nugget"]) * rng.normal(size=len(table))
    if case == "poisson":
        table["z"], expected = rng.poisson(np.exp(noisy)), np.exp(eta + TRUTH["nugget"] / 2)
    elif case == "bernoulli":
        table["z"], expected = rng.random(len(table)) < expit(eta), expit(eta)
    else:
        limit, expected = np.quantile(noisy, 0.4), eta
        table["z"], table["below"] = np.maximum(noisy, limit), noisy < limit
    family = {"censored": "below"} if case == "censored" else {"family": case}
    model = bs.MaternField(table[:n], "z", ("x", "y"), covariates=["c"], **family)
    fit = model.sample(draws=500, tune=200, chains=2, seed=rng, progressbar=False)
    found, truth = fit.summary(), pd.Series(TRUTH | {"beta[intercept]": INTERCEPTS[case]})
    hits = truth[found.index].between(found["lower"], found["upper"]).to_dict()
    mapped = fit.predict(table[n:], noise=False, progressbar=False).to_dataframe()
    hits["the field"] = expected[n:].between(mapped["lower"], mapped["upper"]).mean()
    return hits | {"fits that warn": bool(fit.warnings)}


if __name__ == "__main__":
    args = options(__doc__, replicates=100, sites=700)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    columns = {}
    for number, case in enumerate(INTERCEPTS):
        streams = np.random.default_rng(number).spawn(args.replicates)
        found = pd.DataFrame([replicate(case, args.sites, rng) for rng in streams])
        columns[case] = (100 * found.mean()).map("{:.0f}".format)
        print(case, columns[case].to_dict(), flush=True)
    table = pd.DataFrame(columns).reindex(columns["poisson"].index).fillna("")
    publish("family coverage", table.rename_axis("row").reset_index())
