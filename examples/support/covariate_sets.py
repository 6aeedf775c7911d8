"""The real tasks with covariates on which the learned mean is scored."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from examples.support import datasets, map_sets

MOST_ROWS = 5000
_EVERY_FOLD_BELOW = 1500  # rows


class Task(NamedTuple):
    table: pd.DataFrame
    value: str
    coords: tuple[str, ...]
    covariates: list[str]
    family: str = "gaussian"
    exposure: str | None = None


def _with_log(table, name):
    return table.assign(log_value=np.log(table[name]))


def lucas(folder):
    table = datasets.lucas(folder)[0]
    table["sale_day"] = (pd.to_datetime(table["sale_date"]) - pd.Timestamp("1993")).dt.days
    names = ["sale_day", "year_built", "log_area", "log_lot", "rooms", "beds", "baths"]
    names += ["half_baths", "stories", "wall", "garage"]
    return Task(table, "log_price", ("x_m", "y_m"), names)


def california(folder):
    table = pd.read_csv(folder / "california_housing_1990.csv.gz")
    names = list(table.columns.drop(["median_house_value", "lon", "lat"]))
    return Task(_with_log(table, "median_house_value"), "log_value", ("lon", "lat"), names)


def berne(folder):
    table = pd.read_csv(folder / "berne_soil.csv.gz")
    return Task(table, "ph_0_10", ("x", "y"), list(table.loc[:, "timeset":]))


def _limesoda(path):
    table = pd.read_csv(path)
    return Task(table, "SOC_target", ("x_m", "y_m"), list(table.loc[:, "Altitude":"GNDVI"]))


def b204(folder):
    return _limesoda(folder / "limesoda_b204.csv")


def g150(folder):
    return _limesoda(folder / "limesoda_g150.csv")


def jura(folder):
    table = _with_log(pd.read_csv(folder / "jura_heavy_metals.csv"), "cd")
    return Task(table, "log_value", ("x_km", "y_km"), ["land_use", "rock", "ni", "zn"])


def meuse(folder):
    table = datasets.meuse(folder)[0]
    names = ["elevation_m", "river_distance_m", "organic_matter_pct", "flood_class"]
    return Task(table, "log_zinc", ("x_m", "y_m"), names)


def tokyo(folder):
    table, value, coords, _ = datasets.tokyo(folder)
    table = table.astype({"city_code": str})
    return Task(table, value, coords, ["station_distance_m", "city_code"])


def arsenic(folder):
    table = _with_log(pd.read_csv(folder / "bangladesh_well_arsenic.csv.gz"), "arsenic_ug_l")
    return Task(table, "log_value", ("lon", "lat"), ["well_depth_m", "year_built", "division"])


def mackerel(folder):
    table = pd.read_csv(folder / "mackerel_eggs.csv")
    names = ["b_depth", "c_dist", "temp_surf", "temp_20m", "salinity", "time", "country"]
    return Task(table, "egg_count", ("lon", "lat"), names, "negative_binomial", "net_area")


def bei(folder):
    table = pd.read_csv(folder / "bei_tree_counts_10m.csv.gz")
    return Task(table, "count", ("x_m", "y_m"), ["elevation_m", "slope"], "negative_binomial")


def hemlock(folder):
    table = pd.read_csv(folder / "michigan_hemlock_presence.csv.gz")
    names = list(table.columns.drop(["x_km", "y_km", "present"]))
    return Task(table, "present", ("x_km", "y_km"), names, "bernoulli")


DEVELOPMENT = (lucas, berne, b204, jura, arsenic, bei)
CONFIRMATION = (california, g150, meuse, tokyo, mackerel, hemlock)
READERS = {reader.__name__: reader for reader in (*DEVELOPMENT, *CONFIRMATION)}


def read(name, folder):
    """Gaps in the covariates stay."""
    task = READERS[name](folder)
    table = task.table.dropna(subset=[task.value, *task.coords])
    if len(table) > MOST_ROWS:
        table = table.iloc[np.sort(np.random.default_rng(0).permutation(len(table))[:MOST_ROWS])]
    return task._replace(table=table.reset_index(drop=True))


def held_out(task, scheme):
    """The masks of `map_sets.held_out`: all those of a small task, and two or one of the others."""
    return map_sets.held_out(task, scheme)[: 2 if len(task.table) > _EVERY_FOLD_BELOW else None]
