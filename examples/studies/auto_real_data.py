"""covariance="auto" on data with their own test: a cloud gap, known errors, drill holes and more.

Each row is by map(), except the satellite's, which is by sample(). It writes the docs' table.
"""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.results.fit import held_out
from examples.support.grids import heaton
from examples.support.report import options, publish, show

AUTO, PLAIN = {"covariance": "auto"}, {"covariance": bs.Matern()}


def scored(data, model, fit, test):
    ((_, found),) = held_out(fit, test).items()
    print(data, model, fit, sep="\n", flush=True)
    kept = {
        key: value for key, value in found.scores().items() if key in ("rmse", "crps", "coverage")
    }
    return {"data": data, "model": model, **kept}


def compared(data, train, test, value, coords, models):
    for name, given in models.items():
        fit = bs.MaternField(train, value, coords, **given).map(progressbar=False)
        yield scored(data, name, fit, test)


def satellite(folder):
    train, test = heaton(folder, "satellite")
    for name, given in (("auto", AUTO), ("Matern()", PLAIN)):
        fit = bs.LatticeField(train, **given).sample(seed=1, progressbar=False)
        yield scored("Heaton's satellite test", name, fit, test)


def airs(folder):
    """The first three days, less a fifth of the rows."""
    table = pd.read_csv(folder / "airs_co2_may_2003.csv.gz").query("date < '2003-05-04'")
    test = np.random.default_rng(1).random(len(table)) < 0.2
    models = {"auto, error=": AUTO | {"error": "co2_se_ppm"}, "auto": AUTO}
    return compared("AIRS CO2", table[~test], table[test], "co2_ppm", ("lon", "lat"), models)


def babbitt(folder):
    """Log copper, less a fifth of the holes."""
    table = pd.read_csv(folder / "babbitt_drill_holes.csv.gz").query("cu_pct > 0")
    table, holes = table.assign(log_cu=np.log(table["cu_pct"])), table["hole_id"].unique()
    test = table["hole_id"].isin(
        np.random.default_rng(1).choice(holes, len(holes) // 5, replace=False)
    )
    models = {
        "auto": AUTO,
        "Matern(anisotropic=True)": {"covariance": bs.Matern(anisotropic=True)},
        "Matern()": PLAIN,
    }
    return compared(
        "Babbitt", table[~test], table[test], "log_cu", ("x_ft", "y_ft", "z_ft"), models
    )


def walker(folder):
    """From the 470 samples to all 78,000 cells."""
    train, test = (
        pd.read_csv(folder / f"walker_lake_{name}") for name in ("sample.csv", "exhaustive.csv.gz")
    )
    return compared(
        "Walker Lake", train, test, "v_ppm", ("x_m", "y_m"), {"auto": AUTO, "Matern()": PLAIN}
    )


def sic2004(folder):
    table = pd.read_csv(folder / "sic2004_gamma_dose.csv")
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    for day in ("routine", "joker"):
        models = {"auto": AUTO, "Matern()": PLAIN}
        yield from compared(f"SIC2004, {day}", train, test, f"{day}_nsv_h", ("x_m", "y_m"), models)


if __name__ == "__main__":
    parts = {study.__name__: study for study in (satellite, airs, babbitt, walker, sic2004)}
    args = options(__doc__, data=True, parts=list(parts))
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # each fit prints its own
    rows = [row for name in args.parts for row in parts[name](args.data)]
    if args.parts == list(parts):
        publish("auto on other tests", rows)
    else:
        show(rows)
