"""The default calls on real data: beside GSTools and GPBoost, and beside a fit of the same data."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely

import bayesspec as bs
from examples.support import datasets
from examples.support.peers import GPBoost, gstools_map
from examples.support.report import options, publish, timed

QUIET, LONLAT = {"progressbar": False}, ("lon", "lat")


def second_time(function, *arguments):
    """The first call compiles."""
    function(*arguments)
    return timed(function, *arguments)[1]


def our_map(method, table, value, coords, cells):
    fit = getattr(bs.MaternField(table, value, coords), method)(seed=1, **QUIET)
    return fit.predict(cells, **QUIET)


def gpboost_map(table, value, coords, cells):
    return GPBoost(table, value, coords).predict(cells)


def against_peers(folder):
    """From the table to a map of 10,000 cells."""
    walker = pd.read_csv(folder / "walker_lake_sample.csv"), "v_ppm", ("x_m", "y_m")
    sets = {
        "Meuse": (datasets.meuse(folder), "GSTools"),
        "Walker Lake": (walker, "GSTools"),
        "Tokyo in 2010": (datasets.tokyo(folder), "GSTools"),
        "Lucas County": (datasets.lucas(folder), "GPBoost"),
        "Argo": (datasets.argo(folder), "GPBoost"),
    }
    for name, ((table, value, coords, *_), peer) in sets.items():
        axes = [np.linspace(table[own].min(), table[own].max(), 100) for own in coords]
        job = table, value, coords, pd.MultiIndex.from_product(axes, names=coords).to_frame()
        theirs = timed(gstools_map if peer == "GSTools" else gpboost_map, *job)[1]
        row = {"data": name, "rows": f"{len(table):,}", "peer": peer, "its time, s": theirs}
        for method in ("map", "sample"):
            ours = second_time(our_map, method, *job)
            row[f"{method}(), s"], row[f"peer / {method}()"] = ours, f"{theirs / ours:.2g}"
        yield row


def nine_polygons(table):
    x, y = (np.linspace(table[name].min(), table[name].max(), 4) for name in LONLAT)
    return [shapely.box(a, c, b, d) for a, b in pairwise(x) for c, d in pairwise(y)]


def slow_paths(folder):
    def row(work, seconds, unit, unit_seconds):
        return {"work": work, "seconds": seconds, "over": unit, "ratio": seconds / unit_seconds}

    def sample_over_map(work, model):
        mode = second_time(lambda: model().map(**QUIET))
        return row(work, timed(lambda: model().sample(seed=1, **QUIET))[1], "map()", mode)

    ozone = pd.read_csv(folder / "new_york_ozone_2006.csv", parse_dates=["date"])
    dust = pd.read_csv(folder / "germany_rural_pm10_1998_2009.csv.gz", parse_dates=["date"])
    dust = dust[dust["date"].between("2005-01-01", "2005-02-14")]
    for name, table, value in ("ozone", ozone, "ozone_ppb"), ("PM10", dust, "pm10"):
        yield sample_over_map(
            f"sample() with time=, {len(table):,} rows of {name}",
            lambda table=table, value=value: bs.MaternField(table, value, LONLAT, time="date"),
        )
    prices = datasets.tokyo_years(folder)
    yield sample_over_map(
        "WaveletSpaceTime.sample() on Tokyo",
        lambda: bs.WaveletSpaceTime(prices, "log_price", LONLAT, "year"),
    )
    wells = pd.read_csv(folder / "bangladesh_well_arsenic.csv.gz").dropna(subset="arsenic_ug_l")
    wells = wells.sample(2000, random_state=0)
    for transform in (None, "log"):
        model = bs.MaternField(wells, "arsenic_ug_l", LONLAT, transform=transform)
        fit, fitting = timed(model.sample, seed=1, **QUIET)
        seconds = second_time(lambda fit=fit: fit.average(nine_polygons(wells), **QUIET))
        yield row(f"9 polygons of 2,000 wells, {transform=}", seconds, "sample()", fitting)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    args = options(__doc__, data=True, parts=["peers", "paths"])
    if "peers" in args.parts:
        soil = bs.example_data("soil")  # so that no peer's time includes its import
        for peer_map in (gstools_map, gpboost_map):
            peer_map(soil, "zinc", ("x", "y"), soil)
        publish("real data speed", list(against_peers(args.data)), 1)
    if "paths" in args.parts:
        publish("slow paths", list(slow_paths(args.data)), 1)
