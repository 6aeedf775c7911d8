"""Forecasts of Tokyo's land prices and Lucas County's sales; Matsuda's Figure 4 and Table 3."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from bayesspec.results.fit import held_out
from bayesspec.results.scores import scores
from examples.support.datasets import every_tenth
from examples.support.land_prices import lucas_years, tokyo_levels, tokyo_returns
from examples.support.report import FIGURES, options, publish

COORDS = ("x_km", "y_km")
ALL = ("scale", "decay", "persistence")
PAPER = {"lasting": False, "local_scale": False}
YEARS = range(2005, 2015)


def mean_of(fit, new):
    return fit.predict(new, progressbar=False)["mean"].to_numpy()


def scored(model, test, value):
    """The scores of `map()`, and the variance of its errors."""
    found = held_out(model.map(progressbar=False), test)[value]
    return found.scores() | {"variance": (found.table["observed"] - found.table["mean"]).var()}


def gaussian_scores(mean, sd, truth):
    mean, sd = np.broadcast_arrays(mean, sd)
    columns = {"mean": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
    prediction = xr.Dataset({name: ("site", values) for name, values in columns.items()})
    return scores(prediction, truth) | {"variance": np.var(truth - mean)}


def pooled(rows):
    """Over the sites of all years, for each forecast."""
    table = pd.DataFrame(rows).assign(rmse=lambda t: t["rmse"] ** 2)
    names = {"rmse": "RMSE", "crps": "CRPS", "coverage": "coverage", "variance": "pattern RMSE"}
    found = table.groupby("forecast", sort=False).apply(
        lambda t: t[list(names)].mul(t["sites"], axis=0).sum() / t["sites"].sum()
    )
    found[["rmse", "variance"]] **= 0.5
    return found.rename(columns=names).reset_index()


def levels(folder):
    """Prices, as 100 log yen, at the sites that were priced the year before."""
    prices, returns, rows = tokyo_levels(folder), tokyo_returns(folder), []
    for year in YEARS:
        test, found = returns[returns["year"] == year], {}
        for window, first in {"all years": 0, "5 years": year - 5}.items():
            train = prices[prices["year"].between(first, year - 1)]
            model = bs.WaveletSpaceTime(train, "level", COORDS, "year")
            found[f"default, {window}"] = scored(model, test, "level")
        paper = bs.WaveletSpaceTime(train, "level", COORDS, "year", **PAPER)
        found["paper's dynamics, 5 years"] = scored(paper, test, "level")
        for window, first in {"all years": 0, "5 years": year - 5, "1 year": year - 1}.items():
            past = returns.loc[returns["year"].between(first, year - 1), "ret"]
            found[f"last price, errors of {window}"] = gaussian_scores(
                100 * test["log_price_before"], np.sqrt(np.mean(past**2)), test["level"]
            )
        rows += [{"year": year, "forecast": k, "sites": len(test), **v} for k, v in found.items()]
        print(year, {name: round(score["rmse"], 2) for name, score in found.items()}, flush=True)
    publish("Tokyo levels", pooled(rows), digits=2)
    each = pd.DataFrame(rows).pivot(index="year", columns="forecast", values="rmse")
    each["last price"] = each["last price, errors of 1 year"]
    each = each[["default, all years", "default, 5 years", "last price"]]
    publish("Tokyo levels by year", each.reset_index(), digits=2)


def yearly(returns):
    rows = []
    for year in YEARS:
        train = returns[returns["year"].between(year - 5, year - 1)]
        before = returns[returns["year"] == year - 1].set_index("site_id")["ret"]
        test = returns[(returns["year"] == year) & returns["site_id"].isin(before.index)]
        model = bs.WaveletSpaceTime(train, "ret", COORDS, "year")
        paper = bs.WaveletSpaceTime(train, "ret", COORDS, "year", **PAPER)
        published = model.classical(7, progressbar=False).predict(test, progressbar=False)
        found = {
            "default": scored(model, test, "ret"),
            "paper's dynamics": scored(paper, test, "ret"),
            "`classical(7)`": gaussian_scores(published["mean"], published["sd"], test["ret"]),
        }
        rows += [{"year": year, "forecast": k, "sites": len(test), **v} for k, v in found.items()]
        print(year, {name: round(score["rmse"], 2) for name, score in found.items()}, flush=True)
    publish("Tokyo returns", pooled(rows), digits=2)


def persistence(returns):
    fig, axes = plt.subplots(2, 2, figsize=(11, 5), layout="constrained")
    for column, (first, last) in zip(axes.T, [(2004, 2008), (2009, 2013)], strict=True):
        train = returns[returns["year"].between(first, last)]
        model = bs.WaveletSpaceTime(train, "ret", COORDS, "year", varying=ALL)
        fits = {
            "map": model.map(progressbar=False),
            "published": model.classical(7, progressbar=False),
        }
        sites = returns[returns["year"] == last]
        for ax, (name, fit) in zip(column, fits.items(), strict=True):
            fit.plot_parameter_map(sites, "persistence", ax=ax)
            ax.collections[0].set_clim(-0.2, 1)
            ax.set_title(f"{name}, {first} to {last}")
            quartiles = fit.parameter_maps(sites)["persistence"].quantile([0.25, 0.5, 0.75])
            print(name, first, last, "quartiles", quartiles.to_numpy().round(2), *fit.warnings)
    fig.savefig(FIGURES / "wavelet-persistence.png", dpi=70)

    test, rows = returns[returns["year"] == 2014], []
    rho = fits["map"].parameter_maps(test)["persistence"].to_numpy()
    errors = {name: test["ret"] - mean_of(fit, test) for name, fit in fits.items()}
    for name, kept in {"all": rho < 1, "above 0.6": rho > 0.6, "below 0.3": rho < 0.3}.items():
        row = {"persistence": name, "sites": kept.sum()}
        for label, error in (errors | {"zero": test["ret"]}).items():
            row |= {f"{label}: MSE": (error[kept] ** 2).mean()}
            row |= {f"{label}: variance": error[kept].var()}
        rows.append(row)
    publish("Tokyo returns by persistence", rows, digits=2)


def lucas(folder):
    table, value, coords, covariates = lucas_years(folder)
    past, future = table[table["year"] < 1998], table[table["year"] == 1998]
    train, held = every_tenth(past)
    surveys = partial(bs.WaveletSpaceTime, train, value, coords, "year", covariates=covariates)
    field = partial(bs.WaveletField, value=value, coords=coords, covariates=covariates)
    models = {
        "default": surveys(),
        "`local_scale=False`": surveys(local_scale=False),
        "paper's dynamics": surveys(**PAPER),
        "`WaveletField`, 1997 alone": field(train[train["year"] == 1997]),
        "`WaveletField`, years pooled": field(train),
    }
    fits = {name: model.map(progressbar=False) for name, model in models.items()}
    rows = []
    for task, test in {"1998": future, "the held-out tenth": held}.items():
        for name, fit in fits.items():
            found = held_out(fit, test)[value].scores()
            row = {"RMSE": found["rmse"], "CRPS": found["crps"], "coverage": found["coverage"]}
            rows.append({"sales": task, "fit": name, **row})
    publish("Lucas County", rows)


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["levels", "returns", "persistence", "lucas"])
    warnings.filterwarnings("ignore", ".*on a bound", bs.BayesspecWarning)  # the published decay
    if "levels" in args.parts:
        levels(args.data)
    if "returns" in args.parts:
        yearly(tokyo_returns(args.data))
    if "persistence" in args.parts:
        persistence(tokyo_returns(args.data))
    if "lucas" in args.parts:
        lucas(args.data)
