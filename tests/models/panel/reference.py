"""Station panels, simulated and solved densely without bayesspec."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from tests.reference import matern

TRUTH = {"sill": 1.0, "space_decay": 2.0, "time_decay": 0.7}


def field_covariance(a, b, sill=1.0, space_decay=2.0, time_decay=0.7, coupled=False, nu=0.5):
    lags = cdist(a[["x", "y"]], b[["x", "y"]])
    apart = np.abs(a["t"].to_numpy()[:, None] - b["t"].to_numpy())
    together = coupled | (a["zone"].to_numpy(str)[:, None] == b["zone"].to_numpy(str))
    space = matern(lags, nu, np.sqrt(2) / space_decay)
    return sill * space * np.exp(-time_decay * apart) * together


def covariance(a, b, theta, end, coupled=False, nu=0.5):
    """Of everything but the noise and the effects with flat priors."""
    same_id, same_zone = (a[k].to_numpy(str)[:, None] == b[k].to_numpy(str) for k in ("id", "zone"))
    levels = theta[3] * np.exp(-theta[4] * cdist(a[["x", "y"]], b[["x", "y"]])) + theta[5] * same_id
    trends = theta[6] ** 2 * np.outer(a["t"] / end - 0.5, b["t"] / end - 0.5) * same_zone
    drift = theta[7] * np.exp(-theta[8] * cdist(a[["t"]], b[["t"]])) * same_id
    return field_covariance(a, b, *theta[:3], coupled, nu) + levels + trends + drift


def observed_covariance(table, theta, coupled):
    """With the noise. `theta` ends in nu, which is zero for the exponential, and two nuggets."""
    matrix = covariance(table, table, theta, table["t"].max(), coupled, theta[9] or 0.5)
    noise = np.where(table["part"] == "wet", theta[11], theta[10]) + table.get("sd", 0) ** 2
    return matrix + np.diag(noise)


def design(table):
    return np.column_stack([np.ones(len(table)), table["t"], table["c"], table["part"] == "wet"])


def projection(matrix, x):
    """The inverse covariance, with the columns `x` integrated out."""
    inverse = np.linalg.inv(matrix)
    return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)


def in_order(table):
    return table.sort_values(["t", "id"], ignore_index=True)


def panel(stations=8, times=30, seed=0, missing=0.25, trends=(1.0, -1.0), coupled=False):
    """Two zones, two seasons with nuggets 0.2 and 0.6, and a covariate with coefficient 0.5."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.random((stations, 2)), columns=["x", "y"]).sort_values("x")
    sites = sites.assign(id=[f"s{i}" for i in range(stations)], level=rng.normal(5, 0.5, stations))
    sites["zone"] = np.where(np.arange(stations) < stations // 2, "west", "east")
    table = sites.merge(pd.DataFrame({"t": np.arange(times)}), how="cross")
    table = table[rng.random(len(table)) >= missing].reset_index(drop=True)
    wet = table["t"] // 4 % 2
    table = table.assign(part=np.where(wet, "wet", "dry"), c=rng.normal(size=len(table)))
    matrix = field_covariance(table, table, coupled=coupled) + np.diag(0.2 + 0.4 * wet)
    trend = np.where(table["zone"] == "west", *trends) * table["t"] / (times - 1)
    mean = table.pop("level") + 0.5 * table["c"] + 0.8 * wet + trend
    return table.assign(z=mean + np.linalg.cholesky(matrix) @ rng.normal(size=len(table)))


def eight_steps(table, decays, threshold):
    """Deb (2018, section 3.3.2), literally. Returns the effects, their sds, and the variances."""
    scaled, wet = table["t"] / table["t"].max(), (table["part"] == "wet").to_numpy()
    columns = {f"trend[{zone}]": scaled * (table["zone"] == zone) for zone in ("east", "west")}
    raw = pd.DataFrame(
        {**columns, "season[wet]": 1.0 * wet, "beta[c]": table["c"], "z": table["z"]}
    )
    centred = raw - raw.groupby(table["id"]).transform("mean")
    x, y, count = centred.iloc[:, :-1].to_numpy(), centred["z"].to_numpy(), len(table)
    weights = 1 + np.where(table["z"] >= threshold, 2, -2) / np.log(count)
    field, ratio = field_covariance(table, table, 1, *decays), 1.0
    for _ in range(25):
        omega = field + np.diag(np.where(wet, ratio, 1))
        values, vectors = np.linalg.eigh(omega)
        root = vectors / np.sqrt(values) @ vectors.T
        v = root @ np.diag(weights) @ root
        effects = np.linalg.solve(x.T @ v @ x, x.T @ v @ y)
        residuals = y - x @ effects
        sill = residuals @ np.linalg.solve(omega, residuals) / count

        def deviance(tau, sill=sill, e=residuals[wet]):
            matrix = sill * (field[wet][:, wet] + tau * np.eye(len(e)))
            return np.linalg.slogdet(matrix)[1] + e @ np.linalg.solve(matrix, e)

        ratio = minimize_scalar(deviance, bounds=(0.01, 20), options={"xatol": 1e-8}).x
    sds = np.sqrt(sill * np.diag(np.linalg.inv(x.T @ np.linalg.solve(omega, x))))
    return pd.DataFrame({"estimate": effects, "sd": sds}, raw.columns[:-1]), sill, sill * ratio
