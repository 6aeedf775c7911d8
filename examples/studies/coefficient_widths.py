"""The coefficients' intervals after sample(), against dense GLS at draws of the same posterior.

Fields are dense Gaussian draws, and the dense covariances are built without bayesspec.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.gp.covariance.ladder import RUNG_NU
from examples.support.families import latent_field
from examples.support.fields import matern
from examples.support.report import options, publish

COVARIANCES = {"Matern(0.5)": bs.Matern(0.5), "Multiscale()": bs.Multiscale()}
COEFFICIENTS = ("intercept", "trend", "white covariate")
EVERY = 10  # of the draws, for the dense side


def dense_covariances(posterior, lags):
    """With the nugget, for each of a thinning of the draws."""
    draws = posterior.stack(sample=("chain", "draw")).isel(sample=slice(None, None, EVERY))
    ranges = draws["scale"].to_numpy() if "share" in draws else []
    rungs = np.array([matern(lags, RUNG_NU, length) for length in ranges])
    for k in range(draws.sizes["sample"]):
        draw = draws.isel(sample=k)
        if "share" in draw:
            correlation = np.tensordot(draw["share"].to_numpy(), rungs, 1)
        else:
            correlation = np.exp(-np.sqrt(2) * lags / float(draw["range"]))
        yield float(draw["sill"]) * correlation + float(draw["nugget"]) * np.eye(len(lags))


def widths(draws):
    return np.ptp(np.quantile(np.reshape(draws, (-1, 3)), [0.025, 0.975], axis=0), axis=0)


def width_ratios(covariance, n, rng):
    """For a field of sill 1, range 0.3, nu 0.5 and nugget 0.1."""
    sites, white = rng.random((n, 2)), rng.normal(size=n)
    z = latent_field(sites, rng, 1.0, 0.3, 0.5) + np.sqrt(0.1) * rng.normal(size=n)
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(trend=sites[:, 0], white=white, z=z)
    model = bs.MaternField(
        table, "z", ("x", "y"), covariates=["trend", "white"], covariance=covariance
    )
    posterior = model.sample(seed=rng, progressbar=False).idata.posterior
    x, dense = np.column_stack([np.ones(n), sites[:, 0], white]), []
    for matrix in dense_covariances(xr.Dataset(posterior.data_vars), cdist(sites, sites)):
        solved = solve(matrix, x, assume_a="pos")
        spread = np.linalg.inv(x.T @ solved)
        dense.append(rng.multivariate_normal(spread @ solved.T @ z, spread, 100))
    return widths(posterior["beta"].to_numpy()) / widths(dense)


if __name__ == "__main__":
    args = options(__doc__, sites=[150, 2100], fields=6, seed=1)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rng, rows = np.random.default_rng(args.seed), []
    for n, name in product(args.sites, COVARIANCES):
        found = np.array([width_ratios(COVARIANCES[name], n, rng) for _ in range(args.fields)])
        cells = (f"{own.mean():.2f} ({own.min():.2f} to {own.max():.2f})" for own in found.T)
        rows.append({"sites": n, "covariance": name, **dict(zip(COEFFICIENTS, cells, strict=True))})
    publish("coefficient widths", rows)
