"""Every form of every model, on small stored data, with targets to predict.

The data are files, so they are the same whatever NumPy's random streams become.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayesspec as bs
from tests.one_matern import matern_field, matern_grid

INPUTS = Path(__file__).parent / "inputs"
SITES, SURVEYS, PANEL, GRID, SERIES, PAIR = (
    pd.read_csv(INPUTS / f"{name}.csv")
    for name in ("sites", "surveys", "panel", "grid", "series", "pair")
)
XY = ("x", "y")
PLACES = pd.DataFrame({"x": [0.2, 0.5, 1.1], "y": [0.3, 0.5, 0.1], "c": [0.0, 1.0, -1.0]})
CELLS = pd.DataFrame({"dim_0": [0, 7, 25], "dim_1": [3, 11, 29]})
VISITS = pd.DataFrame(
    {
        "id": ["s0", "s7", "new"],
        "x": [PANEL["x"].min(), PANEL["x"].max(), 0.4],
        "y": [PANEL["y"].iloc[0], PANEL["y"].iloc[-1], 0.6],
        "zone": ["west", "east", "west"],
        "t": [3, 42, 20],
        "part": ["dry", "dry", "wet"],
        "c": 0.5,
    }
)


class Case(NamedTuple):
    build: Callable[[], Any]
    targets: Any
    classical: dict | None = None  # its arguments, where the case has a published procedure


def scattered(data=SITES, value="z", coords=XY, **options):
    return lambda: matern_field(data, value, coords, **options)


def gridded(values=None, **options):
    return lambda: matern_grid(GRID.to_numpy() if values is None else values, **options)


def wavelets(**options):
    return lambda: bs.WaveletField(SITES, "z", XY, covariates=["c"], shifts=2, **options)


def surveyed(**options):
    return lambda: bs.WaveletSpaceTime(SURVEYS, "z", XY, "t", shifts=2, **options)


def network(**options):
    columns = {"covariates": ["c"], "seasons": "part", "regions": "zone"}
    return lambda: bs.StationPanel(PANEL, "z", XY, "t", "id", **columns, **options)


def related(**options):
    x, y = (PAIR.set_index(f"{name}_time")[name] for name in "xy")
    return lambda: bs.AsyncRegression(x, y, **options)


def on_the_globe(table):
    return table.assign(lon=170 + 20 * table["x"], lat=40 + 20 * table["y"])


def with_responses(table):
    """Columns for each family, which follow z. They use no random stream."""
    level = (table["z"] - table["z"].mean()) / table["z"].std()
    size = 2 + np.arange(len(table)) % 5
    return table.assign(
        size=size,
        count=np.floor(size * np.exp(level / 2)),
        successes=np.round(size / (1 + np.exp(-level))),
        present=level > 0,
        amount=np.exp(level / 2),
        catch=np.maximum(level + 0.5, 0),
        clipped=np.maximum(level, -0.5),
        below=level < -0.5,
        sd=size / 10,
    )


def observed_as(value, table=SITES[:200], **options):
    return scattered(with_responses(table), value, covariance=bs.Matern(1.5), **options)


def autoregressive_density(omega, phi, scale):
    return scale / (1 + phi**2 - 2 * phi * pt.cos(omega[:, 0]))


WINDOWS = {"frequencies": 30, "mesh": 3}
LATER, LEVELS, ONE_SERIES = PLACES.assign(t=[1, 3, 7]), np.array([-1.0, 0, 1]), SERIES["0"].values
SIZED, COUNTED = PLACES.assign(size=4), {"family": "poisson", "exposure": "size"}
COUNT_GRID = np.floor(3 * np.exp(((GRID - GRID.mean(axis=None)) / GRID.stack().std()) / 2))
OWN_DENSITY = bs.SpectralDensity(autoregressive_density, {"phi": (0.1, 0.9), "scale": (0.2, 5)})

MODELS = {
    "matern": Case(scattered(covariates=["c"], covariance=bs.Matern(1.0)), PLACES, WINDOWS),
    "lattice": Case(gridded(trend=True), CELLS, {}),
    "wavelet": Case(wavelets(), PLACES, {}),
    "wavelet time": Case(surveyed(covariates=["c"]), LATER, {}),
    "panel": Case(network(), VISITS, {"threshold": 6.0}),
    "clusters": Case(
        lambda: bs.SeriesClusters(SERIES.T, n_clusters=2, bands=8), SERIES.T[:3] * 1.1, {}
    ),
    "asynchronous": Case(related(delay=(-50, 50)), LEVELS, {}),
}
CASES = MODELS | {
    "matern globe": Case(
        scattered(
            on_the_globe(SITES.assign(z=np.exp(SITES["z"]))), "z", ("lon", "lat"), transform="log"
        ),
        on_the_globe(PLACES),
    ),
    "matern exact": Case(scattered(SITES[:150], likelihood="exact", covariates=["c"]), PLACES),
    "matern nested": Case(
        scattered(covariance=bs.Matern(0.5) + bs.Matern(1.5, anisotropic=True)), PLACES
    ),
    "matern auto": Case(scattered(covariance="auto", covariates=["c"]), PLACES),
    "matern time": Case(scattered(SURVEYS, time="t", covariates=["c"]), LATER),
    "matern varying": Case(scattered(varying=["range", "nugget"], varying_coefs=["c"]), PLACES),
    "matern several": Case(scattered(value=["z", "w"], covariance=bs.Matern(1.5)), PLACES),
    "matern windows": Case(scattered(likelihood="published", windows=WINDOWS), PLACES),
    "matern error": Case(scattered(with_responses(SITES), error="sd", covariates=["c"]), PLACES),
    "matern censored": Case(observed_as("clipped", censored="below"), PLACES),
    "matern poisson": Case(observed_as("count", **COUNTED), SIZED),
    "matern poisson time": Case(
        observed_as("count", SURVEYS[::2], time="t", **COUNTED), LATER.assign(size=4)
    ),
    "matern negative binomial": Case(observed_as("count", family="negative_binomial"), PLACES),
    "matern binomial": Case(observed_as("successes", family="binomial", trials="size"), SIZED),
    "matern bernoulli": Case(observed_as("present", family="bernoulli", covariates=["c"]), PLACES),
    "matern gamma": Case(observed_as("amount", family="gamma"), PLACES),
    "matern tweedie": Case(observed_as("catch", family="tweedie"), PLACES),
    "matern student": Case(observed_as("z", family="student"), PLACES),
    "lattice poisson": Case(
        gridded(COUNT_GRID.to_numpy()[:15, :15], family="poisson", covariance=bs.Matern(1.5)), CELLS
    ),
    "lattice pooled": Case(gridded(likelihood="pooled"), CELLS + 0.5),
    "lattice adjusted": Case(gridded(likelihood="published"), CELLS),
    "lattice SAR": Case(gridded(covariance=bs.SAR()), CELLS, {}),
    "lattice ARMA": Case(gridded(ONE_SERIES, covariance=bs.ARMA(1)), np.array([5, 96, 99]), {}),
    "lattice density": Case(gridded(ONE_SERIES, covariance=OWN_DENSITY), np.array([5, 96])),
    "wavelet free": Case(wavelets(law="free"), PLACES),
    "wavelet published": Case(wavelets(likelihood="published"), PLACES),
    "wavelet time varying": Case(surveyed(varying=["scale"], harmonics=1), LATER, {}),
    "wavelet time walk": Case(surveyed(dynamics="random_walk"), LATER),
    "panel centred": Case(network(intercepts="centred", coupled=True), VISITS),
    "asynchronous seasonal": Case(related(delay=12, drift=True, spread=False), None),
}
