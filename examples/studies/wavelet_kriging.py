"""Table 2 of Matsuda (2014) on Tokyo's yearly log returns, with every tenth site held out."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from bayesspec.results.fit import held_out
from bayesspec.results.scores import scores
from examples.support.datasets import every_tenth
from examples.support.land_prices import tokyo_returns
from examples.support.peers import GPBoost
from examples.support.report import FIGURES, options, publish

COORDS = ("x_km", "y_km")


def fits_of(train):
    model = bs.WaveletField(train, "ret", COORDS)
    gaussian = bs.WaveletField(train, "ret", COORDS, local_scale=False)
    return {
        "threshold 0": model.classical(6, 7, threshold=0),
        "universal": model.classical(6, 7, threshold="universal"),
        "published": model.classical(6, 7),
        "default": model.sample(seed=1, progressbar=False),
        "Gaussian errors": gaussian.map(progressbar=False),
        "free law": bs.WaveletField(train, "ret", COORDS, law="free").map(progressbar=False),
    }


def figure(fits, year):
    grid = xr.Dataset(coords={"x_km": np.linspace(-20, 25, 180), "y_km": np.linspace(-14, 14, 112)})
    fig, axes = plt.subplots(1, 3, figsize=(13, 3), layout="constrained")
    for ax, name in zip(axes, ("published", "default"), strict=False):
        fits[name].plot_map(fits[name].predict(grid, progressbar=False), ax=ax)
        ax.set_title(f"{name}: return in {year} (%)")
    fits["default"].plot_levels(ax=axes[2])
    fig.savefig(FIGURES / "wavelet-kriging.png", dpi=75)


if __name__ == "__main__":
    args = options(__doc__, data=True, years=list(range(2004, 2015)), figure_year=2007)
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # the decay's bound shows in the table
    returns, errors, coverage, crps = tokyo_returns(args.data), [], [], []
    for year in args.years:
        train, test = every_tenth(returns[returns["year"] == year])
        fits = fits_of(train)
        found = {name: held_out(fit, test)["ret"].scores() for name, fit in fits.items()}
        found["GPBoost"] = scores(GPBoost(train, "ret", COORDS, nu=0.5).predict(test), test["ret"])
        _, decay, nugget = fits["published"].summary()["estimate"].iloc[:3]
        ratio = fits["published"].signal_to_noise()
        row = {"year": year, "d": decay, "nugget": nugget, "S/N": ratio}
        errors.append(row | {name: score["rmse"] ** 2 for name, score in found.items()})
        coverage.append({name: score["coverage"] for name, score in found.items()})
        crps.append({name: score["crps"] for name, score in found.items()})
        if fits["default"].warnings:
            print(year, *fits["default"].warnings)
        if year == args.figure_year:
            figure(fits, year)
    publish("wavelet kriging by year", errors, digits=2)
    errors, coverage = pd.DataFrame(errors)[list(found)], pd.DataFrame(coverage)
    summary = {
        "mean MSE": errors.mean(),
        "over GPBoost's": errors.mean() / errors["GPBoost"].mean(),
        "mean yearly ratio": errors.div(errors["GPBoost"], axis=0).mean(),
        "mean CRPS": pd.DataFrame(crps).mean(),
        "coverage": coverage.mean(),
    }
    publish("wavelet kriging", pd.DataFrame(summary).reset_index(names="fit"))
