"""The real data sets of docs/data.md, prepared the same way for every study."""

import numpy as np
import pandas as pd


def every_tenth(table):
    """Training and test rows: the test rows are the first, the eleventh, and so on."""
    test = np.arange(len(table)) % 10 == 0
    return table[~test], table[test]


def lucas(folder):
    """The table, then its value, coords and covariates."""
    table = pd.read_csv(folder / "lucas_county_house_prices.csv.gz")
    table["log_price"] = np.log(table["price_usd"])
    table["log_area"] = np.log(table["living_area_sqft"])
    table["log_lot"] = np.log(table["lot_size_sqft"])
    return table, "log_price", ("x_m", "y_m"), ["log_area", "log_lot", "year_built"]


def tokyo_years(folder):
    """All years, with x_km and y_km on a local plane for peers that have no globe."""
    table = pd.read_csv(folder / "tokyo_land_prices_1983_2014.csv.gz")
    table["log_price"] = np.log(table["price_yen_m2"])
    table["log_station"] = np.log1p(table["station_distance_m"])
    table["x_km"] = (table["lon"] - 139.6) * 111.195 * np.cos(np.radians(35.68))
    table["y_km"] = (table["lat"] - 35.68) * 111.195
    return table


def tokyo(folder):
    table = tokyo_years(folder)
    return table[table["year"] == 2010], "log_price", ("x_km", "y_km"), ["log_station"]


def argo(folder):
    table = pd.read_csv(folder / "argo_2016_ocean_temperature.csv.gz")
    return table, "temp_100_dbar_c", ("lon", "lat"), []


def meuse(folder):
    table = pd.read_csv(folder / "meuse_heavy_metals.csv")
    table["log_zinc"] = np.log(table["zinc"])
    return table, "log_zinc", ("x_m", "y_m"), []
