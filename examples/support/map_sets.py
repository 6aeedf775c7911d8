"""The real data of the map benchmark, and the rows that it holds out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bayesspec.studies.example_data import elevation_grid
from examples.support import datasets

MOST_SITES = 30_000
SCHEMES = ("random", "blocks")
_EVERY_FOLD_BELOW = 4000  # rows: one fold of a smaller set is too noisy a score
_BLOCKS = 100


class MapSet(NamedTuple):
    table: pd.DataFrame
    value: str
    coords: tuple[str, ...]
    covariates: list[str]


def jura(folder):
    return pd.read_csv(folder / "jura_heavy_metals.csv"), "ni", ("x_km", "y_km"), []


def arsenic(folder):
    table = pd.read_csv(folder / "bangladesh_well_arsenic.csv.gz")
    return (
        table.assign(log_arsenic=np.log(table["arsenic_ug_l"])),
        "log_arsenic",
        ("lon", "lat"),
        [],
    )


def terrain(folder):
    return elevation_grid().to_dataframe().reset_index(), "elevation_m", ("lon", "lat"), []


def satellite(folder):
    """The training cells alone, so that the competition's test cells stay unseen."""
    table = pd.read_csv(folder / "heaton_satellite.csv.gz").rename(columns={"lon": "x", "lat": "y"})
    return table[table["split"] == "train"], "temp_c", ("x", "y"), []


def gamma(folder):
    return pd.read_csv(folder / "sic2004_gamma_dose.csv"), "routine_nsv_h", ("x_m", "y_m"), []


def airs(folder):
    table = pd.read_csv(folder / "airs_co2_may_2003.csv.gz")
    return table[table["date"] == table["date"].min()], "co2_ppm", ("lon", "lat"), []


def cloud(folder):
    table = pd.read_csv(folder / "modis_cloud.csv.gz")
    return table.assign(log_radiance=np.log(table["radiance"])), "log_radiance", ("x", "y"), []


def walker(folder):
    return pd.read_csv(folder / "walker_lake_exhaustive.csv.gz"), "v_ppm", ("x_m", "y_m"), []


DEVELOPMENT = (jura, datasets.tokyo, arsenic, terrain, satellite, datasets.argo)
CONFIRMATION = (datasets.meuse, gamma, airs, datasets.lucas, cloud, walker)
READERS = {reader.__name__: reader for reader in (*DEVELOPMENT, *CONFIRMATION)}


def read(name, folder):
    table, value, coords, covariates = READERS[name](folder)
    table = table.dropna(subset=[value, *coords, *covariates])
    if len(table) > MOST_SITES:
        kept = np.random.default_rng(0).choice(len(table), MOST_SITES, replace=False)
        table = table.iloc[np.sort(kept)]
    return MapSet(table.reset_index(drop=True), value, coords, list(covariates))


def euclidean(data):
    """The coordinates, with longitudes and latitudes as points on the unit sphere."""
    raw = data.table[list(data.coords)].to_numpy(float)
    if data.coords != ("lon", "lat"):
        return raw
    lon, lat = np.radians(raw.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def held_out(data, scheme):
    """A mask for each fold: a fifth of the rows at random, or a quarter of 100 Voronoi cells."""
    rng, size = np.random.default_rng(1), len(data.table)
    if scheme == "random":
        fold = rng.permutation(size) % 5
    else:
        points = euclidean(data)
        fold = cKDTree(points[rng.choice(size, _BLOCKS, replace=False)]).query(points)[1] % 4
    scored = fold.max() + 1 if size < _EVERY_FOLD_BELOW else 1
    return [fold == k for k in range(scored)]
