"""Coverage of the default call at new stations, and in gaps."""

import warnings

import pandas as pd

import bayesspec as bs
from examples.support import map_sets
from examples.support.report import options, publish

NETWORKS = {  # the file, the value, and the first and last dates
    "New York's ozone": ("new_york_ozone_2006.csv", "ozone_ppb", "2006-07-01", "2006-08-31"),
    "Beijing's PM2.5": (
        "beijing_air_quality_daily_2013_2017.csv.gz",
        "pm25",
        "2015-01-01",
        "2015-06-30",
    ),
    "Germany's PM10": ("germany_rural_pm10_1998_2009.csv.gz", "pm10", "2005-01-01", "2005-02-28"),
    "Taiwan's PM2.5": (
        "taiwan_airbox_pm25_march_2017.csv.gz",
        "pm25",
        "2017-03-01",
        "2017-03-01 07:00",
    ),
}


def models(folder):
    """Each with its name, and its number of blocks."""
    for name, (file, value, *dates) in NETWORKS.items():
        table = pd.read_csv(folder / file).rename(columns={"time": "date"}).dropna(subset=value)
        table = table.assign(date=pd.to_datetime(table["date"]))
        if "Taiwan" in name:  # a few sensors lie abroad
            table = table[table["lon"] > 119]
        table = table[table["date"].between(*dates)]
        stations = len(table[["lon", "lat"]].drop_duplicates())
        yield name, bs.MaternField(table, value, ("lon", "lat"), time="date"), stations
    for name in ("argo", "walker"):
        data = map_sets.read(name, folder)
        model = bs.MaternField(data.table, data.value, data.coords, covariates=data.covariates)
        yield name.title(), model, 100


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rows = []
    for name, model, blocks in models(options(__doc__, data=True).data):
        found = bs.cross_validate(model, "blocks", 4, blocks=blocks, progressbar=False)
        each = ", ".join(f"{share:.2f}" for share in found.folds["coverage"])
        pooled = found.scores["coverage"].item()
        rows.append({"data": name, "blocks": blocks, "coverage": pooled, "by fold": each})
        print(rows[-1], flush=True)
    publish("stations and gaps", rows)
