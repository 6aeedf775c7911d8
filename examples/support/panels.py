"""Station panels simulated without bayesspec."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

COLUMNS = ("z", ("x", "y"), "date", "station")
NUGGETS = 0.4 + 0.2 * np.cos(np.arange(12) * np.pi / 6)  # of `network`, by month


def layout(sites, weeks, region):
    """A complete weekly table, in order of time and then of station."""
    stations = pd.DataFrame(sites, columns=["x", "y"]).assign(region=region)
    stations["station"] = [f"s{i:03}" for i in range(len(sites))]
    dates = pd.DataFrame({"date": pd.date_range("2006-01-02", periods=weeks, freq="7D")})
    return dates.merge(stations, how="cross")


def noise(sites, region, months, sill, decays, nuggets, rng):
    """The field of Deb (2018, eq. 3.4) plus seasonal noise, in the order of `layout`."""
    spatial = sill * np.exp(-decays[0] * cdist(sites, sites)) * (region[:, None] == region)
    field = rng.normal(size=(len(months), len(sites))) @ np.linalg.cholesky(spatial).T
    keep = np.exp(-decays[1])
    for t in range(1, len(field)):
        field[t] = keep * field[t - 1] + np.sqrt(1 - keep**2) * field[t]
    return (field + np.sqrt(nuggets[months, None]) * rng.normal(size=field.shape)).ravel()


def network(count, weeks, rng, missing=0.0, sill=0.85, coupled=False):
    """A table with 2 covariates and monthly seasons on a 300 km square, and its true parameters.

    As in the paper, the field stops at the regions' borders, unless it is `coupled`.
    """
    sites, regions = 300 * rng.random((count, 2)), int(np.sqrt(count))
    region = np.argsort(np.argsort(sites[:, 0])) * regions // count
    table = layout(sites, weeks, region)
    months = table["date"].dt.month.to_numpy() - 1
    table[["a", "b"]] = rng.normal(size=(len(table), 2))
    trends, seasons = rng.normal(-0.5, 0.5, regions), np.sin(np.arange(12) * np.pi / 6)
    elapsed = np.repeat(np.linspace(0, 1, weeks), count)
    mean = 0.5 * table["a"] - 0.2 * table["b"] + seasons[months] + trends[table["region"]] * elapsed
    mean += np.tile(rng.normal(5, 0.7, count), weeks)
    block = np.zeros_like(region) if coupled else region
    table["z"] = mean + noise(sites, block, months[::count], sill, (0.01, 1.0), NUGGETS, rng)
    truth = {"beta[a]": 0.5, "beta[b]": -0.2, "space_decay": 0.01, "time_decay": 1.0, "sill": sill}
    truth |= {f"trend[{k}]": trend for k, trend in enumerate(trends)}
    return table[rng.random(len(table)) >= missing], pd.Series(truth)
