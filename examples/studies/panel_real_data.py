"""StationPanel on monitoring networks: stations held out, forecasts, and default posteriors."""

import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from examples.support.report import FIGURES, in_new_process, options, publish, timed

XY = ("lon", "lat")
DRAWS = 400
LEAST_SITES = 15


class Split(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    value: str
    station: str
    covariates: list

    def model(self, **options):
        settings = {"covariates": self.covariates, "transform": "sqrt", **options}
        return bs.StationPanel(self.train, self.value, XY, "date", self.station, **settings)


def weekly(table, station, rules):
    table = table.assign(date=pd.to_datetime(table["date"]).dt.to_period("W").dt.start_time)
    return table.groupby([station, *XY, "date"]).agg(rules).dropna().reset_index()


def germany(folder):
    table = pd.read_csv(folder / "germany_rural_pm10_1998_2009.csv.gz")
    return Split(weekly(table, "station_id", {"pm10": "mean"}), None, "pm10", "station_id", [])


def beijing(folder):
    table = pd.read_csv(folder / "beijing_air_quality_daily_2013_2017.csv.gz")
    rules = {"pm25": "mean", "temp_c": "mean", "dew_point_c": "mean", "wind_speed_ms": "max"}
    return Split(weekly(table, "station", rules), None, "pm25", "station", list(rules)[1:])


def new_york(folder):
    table = pd.read_csv(folder / "new_york_ozone_2006.csv", parse_dates=["date"]).dropna()
    covariates = ["max_temp_c", "wind_speed_knots", "relative_humidity"]
    return Split(table, None, "ozone_ppb", "station_id", covariates)


def taiwan(folder):
    table = pd.read_csv(folder / "taiwan_airbox_pm25_march_2017.csv.gz", parse_dates=["time"])
    table = table[table["lon"].between(119, 122.5) & table["lat"].between(21.5, 25.5)]
    return Split(table.rename(columns={"time": "date"}), None, "pm25", "sensor_id", [])


def last_year(whole):
    table, station = whole.train, whole.station
    late = table["date"] > table["date"].max() - pd.Timedelta(weeks=52)
    train, test = table[~late], table[late]
    return whole._replace(train=train, test=test[test[station].isin(train[station])])


def every_fourth_station(whole):
    """They are scored at the times when enough of the others report to krige from."""
    table = whole.train
    out = table[whole.station].isin(np.unique(table[whole.station])[3::4])
    reporting = table["date"].map(table.loc[~out, "date"].value_counts())
    return whole._replace(train=table[~out], test=table[out & (reporting >= LEAST_SITES)])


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


def climatology(split):
    """The station-by-month mean of the square root, or the month's for a new station, plus a
    training residual of that month."""
    train, test, value, station, _ = split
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


def draws_of(fit, test, seed=1):
    return fit.predict(test, draws=DRAWS, seed=seed, progressbar=False)["draws"].to_numpy()


def each_time_alone(split, covariates):
    """`MaternField`, fitted afresh to the training stations of each time."""
    draws, known = np.empty((DRAWS, len(split.test))), split.train.groupby("date")
    settings = {"covariates": covariates, "transform": "sqrt", "likelihood": "exact"}
    for seed, (time, rows) in enumerate(split.test.groupby("date").indices.items()):
        with warnings.catch_warnings(action="ignore", category=bs.BayesspecWarning):
            model = bs.MaternField(
                known.get_group(time), split.value, XY, covariance=bs.Matern(), **settings
            )
            draws[:, rows] = draws_of(model.map(progressbar=False), split.test.iloc[rows], seed)
    return draws


def scored(name, split, draws):
    truth = split.test[split.value].to_numpy()
    return [{"data": name, "fit": k, **sample_scores(d, truth)} for k, d in draws.items()]


def new_stations(folder):
    rows = []
    for read in (new_york, germany):
        split = every_fourth_station(read(folder))
        variants = {"default": {}, "Matern()": {"covariance": bs.Matern()}}
        variants["coupled=False"] = {"coupled": False}
        draws = {
            name: draws_of(split.model(**chosen).map(progressbar=False), split.test)
            for name, chosen in variants.items()
        }
        draws["each time alone"] = each_time_alone(split, [])
        if split.covariates:
            draws["each time alone, with covariates"] = each_time_alone(split, split.covariates)
        found = scored(read.__name__, split, draws)
        kriged = min(row["CRPS"] for row in found if "alone" in row["fit"])
        rows += [
            row | {"CRPS against kriging": f"{row['CRPS'] / kriged - 1:+.1%}"} for row in found
        ]
    publish("panel new stations", rows)


def forecasts(folder):
    rows = []
    for read in (germany, beijing):
        split = last_year(read(folder))
        fits = {
            "default": split.model().map(progressbar=False),
            "one trend": split.model(trends="common").map(progressbar=False),
            "coupled=False": split.model(coupled=False).map(progressbar=False),
            "classical()": split.model().classical(threshold=35, progressbar=False),
        }
        draws = {name: draws_of(fit, split.test) for name, fit in fits.items()}
        rows += scored(read.__name__, split, draws | {"station by month": climatology(split)})
    publish("panel forecasts", rows)


def figure(folder):
    whole = germany(folder)
    fit = whole.model().map(progressbar=False)
    print(fit, fit.check(), f"Trends differ: {fit.trends_differ:.2f}", sep="\n")
    grid = xr.Dataset(coords={"lon": np.linspace(6, 15, 60), "lat": np.linspace(47.5, 55, 60)})
    page, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
    fit.plot_map(grid, time=pd.Timestamp("2006-01-23"), ax=axes[0, 0])
    plots = fit.plot_trends, fit.plot_variances, fit.plot_residuals, fit.plot_qq
    for plot, ax in zip((*plots, fit.plot_autocorrelation), axes.flat[1:], strict=True):
        plot(ax=ax)
    page.savefig(FIGURES / "panel-germany.png", dpi=65)


def sampled(read, folder):
    """The default posterior of a whole network, and its forecast of the next step."""
    whole = read(folder)
    fit, seconds = timed(whole.model().sample, seed=1, progressbar=False)
    summary, times = fit.summary(), np.unique(whole.train["date"])
    last = whole.train[whole.train["date"] == times[-1]]
    fit.predict(last.assign(date=times[-1] + (times[-1] - times[-2])), progressbar=False)
    return {
        "data": read.__name__,
        "stations": len(fit.regions),
        "times": len(times),
        "seconds": round(seconds),
        "least ESS": round(summary["ess"].min()),
        "highest R-hat": summary["r_hat"].max(),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
    }


def sampling(folder):
    found = [in_new_process(sampled, read, folder) for read in (new_york, beijing, germany, taiwan)]
    publish("panel sampling", [row | {"peak GB": f"{optimum:.1f}"} for row, optimum in found])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (new_stations, forecasts, figure, sampling)}
    args = options(__doc__, data=True, parts=list(parts))
    for name in args.parts:
        parts[name](args.data)
