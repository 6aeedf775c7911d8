"""Small clean data for each model, made with NumPy alone, and the model of each."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from tests.one_matern import matern_field

XY = ("x", "y")


def sites(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 100, (rows, 2)), columns=XY)
    table["c"], table["t"] = rng.normal(size=rows), np.arange(rows) % 4
    field = np.sin(table.x / 12) + np.cos(table.y / 15)
    return table.assign(z=10 + field + table.c + 0.3 * rng.normal(size=rows))


def panel(times=range(40), stations=5, seed=0):
    rng = np.random.default_rng(seed)
    shared = np.zeros(len(times))
    for k in range(1, len(times)):
        shared[k] = 0.8 * shared[k - 1] + rng.normal()
    parts = []
    for station in "abcdefgh"[:stations]:
        x, y = rng.uniform(0, 100, 2)
        c, noise = rng.normal(size=(2, len(times)))
        columns = {"st": station, "x": x, "y": y, "t": times, "c": c}
        parts.append(pd.DataFrame(columns | {"z": 20 + shared + c + 0.5 * noise}))
    return pd.concat(parts, ignore_index=True)


def grid(seed=0):
    y, x = np.mgrid[:12, :14]
    z = 20 + np.sin(x / 4) + np.cos(y / 5) + 0.2 * np.random.default_rng(seed).normal(size=x.shape)
    return xr.DataArray(z, {"y": np.arange(12.0), "x": np.arange(14.0)}, name="z")


def series(times=range(60), seed=0):
    noise = np.random.default_rng(seed).normal(size=len(times))
    return pd.Series(10 + np.sin(np.arange(len(times)) / 3) + 0.2 * noise, times, name="z")


def station_panel(table, **options):
    options = {"regions": 1, "seasons": None, "trends": None} | options
    return bs.StationPanel(table, "z", XY, "t", "st", **options)


TABLE_MODELS = {
    "matern": (sites, lambda table, **options: matern_field(table, "z", XY, **options)),
    "wavelet": (sites, lambda table, **options: bs.WaveletField(table, "z", XY, **options)),
    "surveys": (
        sites,
        lambda table, **options: bs.WaveletSpaceTime(table, "z", XY, "t", **options),
    ),
    "panel": (panel, station_panel),
}


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.BayesspecWarning)
        yield


def assert_same_fit(one, other, rtol=1e-6):
    pd.testing.assert_frame_equal(one.map().summary(), other.map().summary(), rtol=rtol)
