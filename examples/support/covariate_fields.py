"""Simulated surveys with covariates. Every second one is smooth over the map, as the field is."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

XY = ("x", "y")


def matern(sites, length, count, rng):
    """Unit fields of smoothness 3/2, by a dense factor."""
    distance = np.sqrt(3) * cdist(sites, sites) / length
    covariance = (1 + distance) * np.exp(-distance) + 1e-8 * np.eye(len(sites))
    return np.linalg.cholesky(covariance) @ rng.standard_normal((len(sites), count))


def survey(rows, covariates, rng, targets=400):
    """Rows to fit, and targets: among them, in four empty blocks, and with c0 beyond its range."""
    sites = rng.uniform(size=(3 * (rows + 3 * targets) * 2, 2))
    in_blocks = (np.abs(sites % 0.5 - 0.25) < 0.125).all(axis=1)
    sites = np.vstack([sites[~in_blocks][: rows + 2 * targets], sites[in_blocks][:targets]])
    x = rng.uniform(-(3**0.5), 3**0.5, (len(sites), covariates))
    x[:, 1::2] = matern(sites, 0.15, covariates // 2, rng)
    table = pd.DataFrame(x).add_prefix("c").assign(x=sites[:, 0], y=sites[:, 1])
    table["kind"] = np.repeat(["fitted", "random", "beyond", "blocks"], [rows, *[targets] * 3])
    table.loc[table["kind"] == "beyond", "c0"] = rng.uniform(3**0.5, 3, targets)
    return table.assign(field=0.7 * matern(sites, 0.08, 1, rng)[:, 0])


def straight(t):
    return t["c0"] - 0.7 * t["c1"] + 0.4 * t["c2"]


def curved(t):
    return 0.7 * (t["c0"] ** 2 - 1) + np.sin(2 * t["c1"]) + 0.8 * t["c2"] * np.sign(t["c4"])


def observed(table, eta, family, rng):
    draw = {
        "gaussian": lambda: rng.normal(eta, 0.4),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "bernoulli": lambda: rng.binomial(1, expit(eta)),
    }
    return table.assign(eta=eta, z=draw[family]())
