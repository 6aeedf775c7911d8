"""Space-time data sets with their held-out rows, and simulated fields of events."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from examples.support.fields import matern


class Events(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    value: str
    coords: tuple
    time: str
    options: dict  # further arguments of `MaternField`


def _kaust(file):
    def read(folder):
        table = pd.read_csv(folder / file)
        train = table["split"] == "train"
        return Events(table[train], table[~train], "z", ("x", "y"), "t", {})

    return read


def _every_tenth(table, *names, **options):
    held = np.arange(len(table)) % 10 == 9
    return Events(table[~held], table[held], *names, options)


def _argo(folder):
    table = pd.read_csv(folder / "argo_2016_ocean_temperature.csv.gz", parse_dates=["time"])
    return _every_tenth(table, "temp_100_dbar_c", ("lon", "lat"), "time")


def _airs(folder):
    table = pd.read_csv(folder / "airs_co2_may_2003.csv.gz", parse_dates=["date"])
    return _every_tenth(table, "co2_ppm", ("lon", "lat"), "date", error="co2_se_ppm")


READERS = {
    "Argo": _argo,
    "KAUST, new sites": _kaust("kaust2022_2a_1.csv.gz"),
    "KAUST, forecasts": _kaust("kaust2022_2a_9.csv.gz"),
    "AIRS": _airs,
}


def make_events(pattern, n, rng):
    """Places in the unit square and times in 0 to 100: all different, or a panel with gaps."""
    if pattern == "moving":
        return pd.DataFrame(rng.uniform(size=(n, 3)) * [1, 1, 100], columns=["x", "y", "t"])
    stations = rng.uniform(size=(-(-n // 20), 2))
    station, step = np.divmod(rng.choice(25 * len(stations), n, replace=False), 25)
    return pd.DataFrame({"x": stations[station, 0], "y": stations[station, 1], "t": 4.0 * step})


def covariance(events, truth):
    """Dense, from SciPy's Bessel function. With an "interaction" it is Gneiting's."""
    distance = cdist(events[["x", "y"]], events[["x", "y"]])
    lag = cdist(events[["t"]], events[["t"]]) / truth["time_range"]
    if "interaction" in truth:
        psi = 1 + lag ** truth["time_power"]
        changing = matern(distance / psi ** (truth["interaction"] / 2), truth["nu"], truth["range"])
        changing /= psi
    else:
        changing = matern(np.hypot(distance / truth["range"], lag), truth["nu"], 1.0)
    lasting = truth["lasting_sill"] * matern(distance, truth["nu"], truth["lasting_range"])
    return truth["sill"] * changing + lasting + truth["nugget"] * np.eye(len(events))
