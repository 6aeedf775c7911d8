"""Where the posterior beats a point estimate of the covariance, and where it does not."""

import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayesspec as bs
from examples.support.fields import matern
from examples.support.report import options, publish

TRUTH = pd.Series({"sill": 1.0, "range": 0.25, "nu": 1.5, "nugget": 0.05})
TARGETS = 200
COLUMNS = {
    "sites": "Sites",
    "fit": "Fit",
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "Interval score",
    "coverage": "Coverage",
    "latent coverage": "Latent",
}


def replicate(count, rng):
    data = pd.DataFrame(rng.random((count + TARGETS, 2)), columns=["x", "y"])
    covariance = matern(cdist(data, data), TRUTH["nu"], TRUTH["range"]) + 1e-8 * np.eye(len(data))
    field = np.linalg.cholesky(covariance) @ rng.normal(size=len(data))
    data["z"] = field + np.sqrt(TRUTH["nugget"]) * rng.normal(size=len(data))
    model = bs.MaternField(data[:count], "z", ("x", "y"), covariance=bs.Matern())
    fits = {
        "maximum likelihood": model.map(flat=True, progressbar=False),
        "map()": model.map(progressbar=False),
        "sample()": model.sample(500, 200, 2, seed=rng, progressbar=False),
    }
    scores = bs.compare(fits, test=data[count:]).scores
    for name, fit in fits.items():
        latent = fit.predict(data[count:], noise=False, progressbar=False)
        inside = (latent["lower"] < field[count:]) & (field[count:] < latent["upper"])
        scores.loc[name, "latent coverage"] = float(inside.mean())
    return scores.drop(columns="mae")


if __name__ == "__main__":
    args = options(__doc__, sizes=[20, 50, 200, 2000], fields=100)
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a flat mode is often on a bound
    tables = []
    for count in args.sizes:
        rng = np.random.default_rng(count)
        found = pd.concat([replicate(count, rng) for _ in range(args.fields)])
        table = found.groupby("fit", sort=False).mean().reset_index()
        gains = found.loc["maximum likelihood", "crps"].to_numpy() - found.loc["sample()", "crps"]
        table.insert(0, "sites", count)
        tables.append(table.rename(columns=COLUMNS)[list(COLUMNS.values())])
        print(f"CRPS gained by sample(): {gains.mean():.4f} +/- {gains.sem():.4f}\n", flush=True)
    publish("posterior or point", pd.concat(tables))
