"""Data that are not Gaussian: simulated without bayesspec, and the real sets."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import bayesspec as bs
from examples.support.fields import matern


class Survey(NamedTuple):
    table: pd.DataFrame
    value: str
    coords: tuple
    options: dict  # further arguments of `MaternField`

    def every_tenth(self):
        """The rows to fit, and those held out."""
        held = np.arange(len(self.table)) % 10 == 9
        return self.table[~held], self.table[held]


def latent_field(sites, rng, sill, length, nu):
    matrix = sill * matern(cdist(sites, sites), nu, length) + 1e-8 * np.eye(len(sites))
    return np.linalg.cholesky(matrix) @ rng.normal(size=len(sites))


def binary_sites(n=300, seed=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    eta = latent_field(table.to_numpy(), rng, 2.0, 0.25, 1.5) - 0.3
    table["z"] = rng.random(n) < expit(eta)
    return Survey(table, "z", ("x", "y"), {"family": "bernoulli"})


def read(name, folder):
    file, *described = _SETS[name]
    table = pd.read_csv(folder / file)
    if name == "Pacific cod":
        depth = np.log(table["depth_m"])
        table = table.assign(log_depth=depth, log_depth_squared=(depth - depth.mean()) ** 2)
    if name == "Bangladesh arsenic":
        table = table.assign(log_depth=np.log(table["well_depth_m"] + 1))
    return Survey(table, *described)


def cod_model(folder, family):
    """That of a survey's index."""
    trawls, yearly = (
        pd.read_csv(folder / "pacific_cod_trawl.csv"),
        {"time": "year", "space_time": "independent"},
    )
    return bs.MaternField(
        trawls, "density_kg_km2 ~ 0 + C(year)", ("x_km", "y_km"), family=family, **yearly
    )


_CENSORED = {"censored": "below_limit", "transform": "log"}
_CLIMATE = [
    "min_winter_temp",
    "max_summer_temp",
    "summer_precip",
    "winter_precip",
    "evapotranspiration",
    "water_deficit",
]
_SETS = {
    "Loa loa": (
        "loaloa_prevalence.csv",
        "positive",
        ("lon", "lat"),
        {"family": "binomial", "trials": "examined"},
    ),
    "Rongelap": (
        "rongelap_gamma_counts.csv",
        "count",
        ("x_m", "y_m"),
        {"family": "poisson", "exposure": "exposure_s"},
    ),
    "Missouri dioxin": ("missouri_dioxin.csv", "tcdd", ("x_ft", "y_ft"), _CENSORED),
    "Michigan hemlock": (
        "michigan_hemlock_presence.csv.gz",
        "present",
        ("x_km", "y_km"),
        {"family": "bernoulli", "covariates": _CLIMATE},
    ),
    "bei": (
        "bei_tree_counts_10m.csv.gz",
        "count",
        ("x_m", "y_m"),
        {"family": "poisson", "covariates": ["elevation_m", "slope"]},
    ),
    "MODIS cloud": ("modis_cloud.csv.gz", "cloud", ("x", "y"), {"family": "bernoulli"}),
    "Bangladesh arsenic": (
        "bangladesh_well_arsenic.csv.gz",
        "arsenic_ug_l",
        ("lon", "lat"),
        _CENSORED | {"covariates": ["log_depth"]},
    ),
    "Pacific cod": (
        "pacific_cod_trawl.csv",
        "density_kg_km2",
        ("x_km", "y_km"),
        {"family": "tweedie", "covariates": ["log_depth", "log_depth_squared"]},
    ),
}
