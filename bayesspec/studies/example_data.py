"""Small data sets to try the models on. None needs a download."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice
from bayesspec.runtime.turns import in_turn


@in_turn
def example_data(name: str) -> pd.DataFrame | xr.DataArray:
    """A small data set to try a model on. Each call gives the same values, up to rounding.

    The first two are real: elevations near the Jacksboro fault in Tennessee, which matplotlib
    ships. The others are simulated.

    Parameters
    ----------
    name
        - "terrain": the whole grid of `elevation_m`, 344 by 403 cells along `lat` and `lon`.
        - "heights": a table of 1,000 of those cells.
        - "birds": counts of `birds` at 600 of those cells, by twelve values of `observer`. They are
          commonest at an `elevation_m` near 600.
        - "soil": 300 plots at `x` and `y`, in km. `zinc` falls with the distance from a `river`,
          and has the sd `zinc_sd`. `nickel` goes with it, and is missing from a third of the rows.
          There are counts of `plants` in plots of some `area`.
        - "soil_grid": the distance from that `river`, on a grid of 100 by 100 cells.
        - "floats": 800 readings of `temperature`, each at its own `x`, `y` and `date`.
        - "surveys": `log_price` at `x` and `y`, for six values of `year`. Most sites repeat.
        - "trawls": the `catch` in kg of some 100 trawls in each `year`, at `x` and `y`, with their
          `depth`, `vessel` and area `swept`. The amounts fall by 14% a year.
        - "seabed": the 500 cells of that survey, with their `depth` and `area`.
        - "stations": weekly `pm10` by `station` and `date`, with holes. It falls in the west
          `region`, and not in the east.
        - "series": 30 series of three kinds, a row for each.
        - "gauges": the discharge `upstream` and `downstream`, which are never read on one day. The
          second follows the first by three days.

    Returns
    -------
    pandas.DataFrame or xarray.DataArray
        A table, except for "terrain" and "soil_grid".

    Examples
    --------
    >>> list(bs.example_data("heights").columns)
    ['lat', 'lon', 'elevation_m']
    """
    grids = {"terrain": elevation_grid, "soil_grid": _soil_grid}
    require_choice("name", name, (*grids, *_TABLES))
    return grids[name]() if name in grids else _TABLES[name](np.random.default_rng(1))


def elevation_grid() -> xr.DataArray:
    from matplotlib.cbook import get_sample_data  # slow to import

    dem = get_sample_data("jacksboro_fault_dem.npz")
    assert isinstance(dem, np.lib.npyio.NpzFile)
    rows, columns = dem["elevation"].shape
    # The file's "ymin" is the latitude of its first row, which is the northern edge.
    coords = {
        "lat": dem["ymin"] - dem["dy"] * (np.arange(rows) + 0.5),
        "lon": dem["xmin"] + dem["dx"] * (np.arange(columns) + 0.5),
    }
    return xr.DataArray(dem["elevation"], coords, ("lat", "lon"), name="elevation_m")


def _fields(points: Array, length: float, count: int, rng: np.random.Generator) -> Array:
    """Rows of independent Matérn fields, with sill 1, nu 1.5 and this range."""
    scaled = np.sqrt(6) * cdist(points, points) / length
    root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(len(points)))
    return rng.standard_normal((count, len(points))) @ root.T


def _sites(count: int, side: float, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.uniform(0, side, (count, 2)).round(3), columns=["x", "y"])


def _persisting(shocks: Array, share: float) -> Array:
    """Each row keeps this share of the one before it, and the variance stays as it is."""
    shocks = np.vstack([shocks[:1], np.sqrt(1 - share**2) * shocks[1:]])
    return np.asarray(lfilter([1], [1, -share], shocks, axis=0))


def _heights(rng: np.random.Generator) -> pd.DataFrame:
    cells = elevation_grid().to_dataframe().reset_index()
    return cells.iloc[np.sort(rng.choice(len(cells), 1000, replace=False))].reset_index(drop=True)


def _birds(rng: np.random.Generator) -> pd.DataFrame:
    table = _heights(rng).sample(600, random_state=rng).reset_index(drop=True)
    observer, skill = rng.integers(12, size=len(table)), rng.normal(0, 0.4, 12)
    habitat = 2 * np.exp(-(((table["elevation_m"] - 600) / 180) ** 2))
    patches = 0.5 * _fields(table[["lon", "lat"]].to_numpy(), 0.08, 1, rng)[0]
    table["observer"] = np.array(list("ABCDEFGHIJKL"))[observer]
    return table.assign(birds=rng.poisson(np.exp(habitat + patches + skill[observer])))


def _river_distance(x: Array, y: Array) -> Array:
    return np.abs(y - 2 - np.sin(x / 2)).round(3)


def _soil_grid() -> xr.DataArray:
    axis = np.arange(0.05, 10, 0.1)
    distance = _river_distance(axis, axis[:, None])
    return xr.DataArray(distance, {"y": axis, "x": axis}, name="river")


def _soil(rng: np.random.Generator) -> pd.DataFrame:
    table = _sites(300, 10, rng)
    shared, own, fertility = _fields(table.to_numpy(), 2.5, 3, rng)
    noise = rng.standard_normal((2, len(table)))
    table["river"] = _river_distance(table["x"].to_numpy(), table["y"].to_numpy())
    table["zinc"] = np.exp(6 - 0.15 * table["river"] + 0.5 * shared + 0.15 * noise[0]).round(1)
    table["zinc_sd"] = (0.05 * table["zinc"] + 5).round(1)
    nickel = np.exp(3 + 0.3 * shared + 0.2 * own + 0.1 * noise[1]).round(2)
    table["nickel"] = np.where(rng.random(len(table)) < 1 / 3, np.nan, nickel)
    table["area"] = rng.choice([1.0, 2.0, 4.0], len(table))
    table["plants"] = rng.poisson(table["area"] * np.exp(0.3 + 0.8 * fertility))
    return table


def _floats(rng: np.random.Generator) -> pd.DataFrame:
    table, days = _sites(800, 500, rng), np.sort(rng.uniform(0, 60, 800))
    lasting = _fields(table.to_numpy(), 300, 1, rng)[0]
    changing = _fields(np.column_stack([table, 6 * days]), 150, 1, rng)[0]
    table["date"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D").round("min")
    table["temperature"] = (12 + lasting + changing + 0.2 * rng.standard_normal(800)).round(3)
    return table


def _surveys(rng: np.random.Generator) -> pd.DataFrame:
    sites, years = _sites(150, 20, rng), pd.DataFrame({"year": np.arange(2018, 2024)})
    lasting, *shocks = _fields(sites.to_numpy(), 8, 1 + len(years), rng)
    pattern = 0.5 * lasting + 0.15 * _persisting(np.array(shocks), 0.8)
    table = years.merge(sites, how="cross")
    rise = 0.03 * (table["year"] - 2018) + 0.03 * rng.standard_normal(len(table))
    table["log_price"] = (12 + pattern.ravel() + rise).round(4)
    return table[rng.random(len(table)) < 0.9].reset_index(drop=True)


def _seabed(rng: np.random.Generator) -> pd.DataFrame:
    cells = pd.DataFrame(4.0 * np.indices((25, 20)).reshape(2, -1).T + 2, columns=["x", "y"])
    depth = np.exp(4 + cells["x"] / 60 + 0.3 * _fields(cells.to_numpy(), 30, 1, rng)[0])
    return cells.assign(depth=depth.round(), area=16.0)


def _trawls(rng: np.random.Generator) -> pd.DataFrame:
    cells, years = _seabed(rng), pd.DataFrame({"year": np.arange(2018, 2024)})
    table, places = years.merge(cells, how="cross"), cells[["x", "y"]].to_numpy()
    lasting, yearly = _fields(places, 30, 2, rng), _fields(places, 20, 2 * len(years), rng)
    suited, plenty = np.tile(lasting, len(years)) + 0.6 * yearly.reshape(2, -1)
    chance = expit(1.5 - 5 * np.log(table["depth"] / 130) ** 2 + 1.2 * suited)
    amount = np.exp(4 - 0.15 * (table["year"] - 2018) + 0.6 * plenty)
    table["vessel"], table["swept"] = (
        rng.integers(4, size=len(table)),
        rng.uniform(0.8, 1.6, len(table)).round(2),
    )
    amount *= (
        table["swept"] * np.exp(0.15 * (table["vessel"] - 1.5)) * rng.gamma(2, 0.5, len(table))
    )
    table["catch"] = (amount * (rng.random(len(table)) < chance)).round(2)
    table["vessel"] = np.array(list("ABCD"))[table["vessel"]]
    return table[rng.random(len(table)) < 0.2].drop(columns="area").reset_index(drop=True)


def _stations(rng: np.random.Generator) -> pd.DataFrame:
    sites = _sites(12, 200, rng)
    weeks = pd.DataFrame({"date": pd.date_range("2022-01-03", periods=104, freq="7D")})
    weather = 0.6 * _persisting(_fields(sites.to_numpy(), 120, len(weeks), rng), 0.5)
    sites["station"] = list("ABCDEFGHIJKL")
    sites["region"] = np.where(sites["x"] < sites["x"].median(), "west", "east")
    table = weeks.merge(sites, how="cross")
    fall = 1.5 * (table["region"] == "west") * table.index / len(table)
    root = 6 + np.cos(table["date"].dt.month * np.pi / 6) - fall + weather.ravel()
    table["pm10"] = ((root + 0.3 * rng.standard_normal(len(table))) ** 2).round(2)
    return table[rng.random(len(table)) < 0.85].reset_index(drop=True)


def _series(rng: np.random.Generator) -> pd.DataFrame:
    kinds = {"slow": [1, -0.7], "quick": [1, 0.4], "cycle": [1, -0.7, 0.6]}
    rows = {
        f"{kind} {number}": lfilter([1], autoregression, rng.standard_normal(200))[-120:].round(4)
        for kind, autoregression in kinds.items()
        for number in range(10)
    }
    return pd.DataFrame(rows).T


def _gauges(rng: np.random.Generator) -> pd.DataFrame:
    days = pd.date_range("2020-01-01", periods=1000, name="date")
    level = 0.45 * _fields(np.arange(len(days) + 3.0)[:, None], 25, 1, rng)[0]
    earlier, turn = level[:-3], rng.integers(7, size=len(days))
    follows = earlier + 0.3 * earlier**2 + 0.05 * rng.standard_normal(len(days))
    readings = {
        "upstream": np.where(turn == 0, np.exp(5 + level[3:]), np.nan),
        "downstream": np.where(turn == 1, np.exp(5 + follows), np.nan),
    }
    return pd.DataFrame(readings, days).round(1).dropna(how="all")


_TABLES: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
    "heights": _heights,
    "birds": _birds,
    "soil": _soil,
    "floats": _floats,
    "surveys": _surveys,
    "trawls": _trawls,
    "seabed": _seabed,
    "stations": _stations,
    "series": _series,
    "gauges": _gauges,
}
