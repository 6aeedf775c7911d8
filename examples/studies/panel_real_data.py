"""StationPanel on monitoring networks: forecasts of the last year, and stations held out."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import FIGURES, in_new_process, options, show, timed

XY = ("lon", "lat")
DRAWS = 400


def weekly(table, station, rules):
    table = table.assign(date=pd.to_datetime(table["date"]).dt.to_period("W").dt.start_time)
    table = table.groupby([station, *XY, "date"]).agg(rules).dropna().reset_index()
    late = table["date"] > table["date"].max() - pd.Timedelta(weeks=52)
    train, test = table[~late], table[late]
    return train, test[test[station].isin(train[station])]


def germany(folder):
    table = pd.read_csv(folder / "germany_rural_pm10_1998_2009.csv.gz")
    return *weekly(table, "station_id", {"pm10": "mean"}), "pm10", "station_id", []


def beijing(folder):
    table = pd.read_csv(folder / "beijing_air_quality_daily_2013_2017.csv.gz")
    rules = {"pm25": "mean", "temp_c": "mean", "dew_point_c": "mean", "wind_speed_ms": "max"}
    return *weekly(table, "station", rules), "pm25", "station", list(rules)[1:]


def new_york(folder):
    """Every fourth station is held out."""
    table = pd.read_csv(folder / "new_york_ozone_2006.csv", parse_dates=["date"]).dropna()
    out = table["station_id"] % 4 == 0
    covariates = ["max_temp_c", "wind_speed_knots", "relative_humidity"]
    return table[~out], table[out], "ozone_ppb", "station_id", covariates


def sample_scores(draws, truth):
    """From draws of shape (draws, targets), since the predictive distributions are skewed."""
    ordered, ranks = np.sort(draws, axis=0), np.arange(len(draws))
    spread = (2 * ranks - len(draws) + 1) @ ordered / (len(draws) * (len(draws) - 1))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {
        "RMSE": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)),
        "CRPS": np.mean(np.abs(draws - truth).mean(axis=0) - spread),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
    }


def climatology(train, test, value, station):
    """The station-by-month mean of the square root, or the month's for a new station, plus a
    training residual of that month."""
    rng, root, month = np.random.default_rng(0), np.sqrt(train[value]), train["date"].dt.month
    groups, draws = root.groupby([train[station], month]), []
    means, residuals = groups.mean(), root - groups.transform("mean")
    by_month = {
        m: (root[month == m].to_numpy(), residuals[month == m].to_numpy()) for m in set(month)
    }
    for key in zip(test[station], test["date"].dt.month, strict=True):
        values, errors = by_month[key[1]]
        draws.append(rng.choice(means[key] + errors if key in means.index else values, DRAWS))
    return np.maximum(draws, 0).T ** 2


def compare(folder, name):
    train, test, value, station, covariates = globals()[name](folder)

    def model(**options):
        settings = {"covariates": covariates, "transform": "sqrt", **options}
        return bs.StationPanel(train, value, XY, "date", station, **settings)

    fits = {
        "default": model().map(progressbar=False),
        "one trend": model(trends="common").map(progressbar=False),
        "coupled": model(coupled=True).map(progressbar=False),
        "classical()": model().classical(progressbar=False),
    }
    draws = {
        k: f.predict(test, draws=DRAWS, seed=1, progressbar=False)["draws"].to_numpy()
        for k, f in fits.items()
    }
    draws["station by month"] = climatology(train, test, value, station)
    fit = fits["default"]
    print(fit, fit.check(), f"Trends differ: {fit.trends_differ:.2f}", sep="\n")
    show(
        [
            {"data": name, "fit": k, **sample_scores(d, test[value].to_numpy())}
            for k, d in draws.items()
        ]
    )
    if name == "germany":
        figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
        plots = [
            fit.plot_trends,
            fit.plot_variances,
            fit.plot_residuals,
            fit.plot_qq,
            fit.plot_autocorrelation,
        ]
        for plot, ax in zip(plots, axes.flat, strict=False):
            plot(ax=ax)
        fit.plot_residuals("season", ax=axes[1, 2])
        figure.savefig(FIGURES / "panel-germany.png", dpi=65)


def taiwan(folder):
    table = pd.read_csv(folder / "taiwan_airbox_pm25_march_2017.csv.gz", parse_dates=["time"])
    table = table[table["lon"].between(119, 122.5) & table["lat"].between(21.5, 25.5)]
    fit = bs.StationPanel(table, "pm25", XY, "time", "sensor_id", transform="sqrt").map(
        progressbar=False
    )
    day = table[table["time"] > table["time"].max() - pd.Timedelta(days=1)]
    forecast = fit.predict(day.assign(time=day["time"] + pd.Timedelta(days=1)), progressbar=False)
    return repr(fit).splitlines()[0], fit.warnings, float(forecast["mean"].mean())


if __name__ == "__main__":
    args = options(__doc__, data=True, sets=["new_york", "beijing", "germany", "taiwan"])
    for name in args.sets:
        if name == "taiwan":
            (found, peak), seconds = timed(in_new_process, taiwan, args.data)
            print(*found, f"{seconds:.0f} s, peak {peak:.2f} GB", sep="\n")
        else:
            compare(args.data, name)
