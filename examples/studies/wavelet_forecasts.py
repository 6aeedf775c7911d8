"""Figure 4 and Table 3 of Matsuda (2014) on Tokyo's returns, and yearly sales in Lucas County."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support.datasets import every_tenth
from examples.support.land_prices import lucas_years, tokyo_returns
from examples.support.report import FIGURES, options, show

COORDS = ("x_km", "y_km")
ALL = ("scale", "decay", "persistence")


def tokyo_model(returns, first, last, varying=()):
    train = returns[returns["year"].between(first, last)]
    return bs.WaveletSpaceTime(train, "ret", COORDS, "year", varying=varying)


def mean_of(fit, new):
    return fit.predict(new, progressbar=False)["mean"].to_numpy()


def yearly(returns):
    rows = []
    for year in range(2005, 2015):
        model, test = tokyo_model(returns, year - 5, year - 1), returns[returns["year"] == year]
        before = returns[returns["year"] == year - 1].set_index("site_id")["ret"]
        test = test[test["site_id"].isin(before.index)]
        truth, found = (
            test["ret"].to_numpy(),
            model.map(progressbar=False).predict(test, progressbar=False),
        )
        errors = {
            "default": truth - found["mean"].to_numpy(),
            "published": truth - mean_of(model.classical(7, progressbar=False), test),
            "last year": truth - before[test["site_id"]].to_numpy(),
        }
        row = {"year": year, "variance": truth.var()}
        row |= {f"{name}: ratio": error.var() / truth.var() for name, error in errors.items()}
        row |= {f"{name}: MSE": np.mean(error**2) for name, error in errors.items()}
        row |= {"zero: MSE": np.mean(truth**2), "coverage": scores(found, truth)["coverage"]}
        rows.append(row)
    show(rows, digits=2)
    for name in errors:
        ratios, variances = (
            [row[key] for row in rows[:4]] for key in (f"{name}: ratio", "variance")
        )
        pooled = np.average(ratios, weights=variances)
        print(f"2005 to 2008, {name}: ratio {pooled:.3f} pooled, {np.mean(ratios):.3f} on average")


def persistence(returns):
    fig, axes = plt.subplots(2, 2, figsize=(11, 5), layout="constrained")
    for column, (first, last) in zip(axes.T, [(2004, 2008), (2009, 2013)], strict=True):
        model = tokyo_model(returns, first, last, ALL)
        fits = {
            "default": model.map(progressbar=False),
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
    rho = fits["default"].parameter_maps(test)["persistence"].to_numpy()
    errors = {name: test["ret"] - mean_of(fit, test) for name, fit in fits.items()}
    for name, kept in {"all": rho < 1, "above 0.6": rho > 0.6, "below 0.3": rho < 0.3}.items():
        row = {"persistence": name, "sites": kept.sum()}
        for label, error in (errors | {"zero": test["ret"]}).items():
            row |= {f"{label}: MSE": (error[kept] ** 2).mean()}
            row |= {f"{label}: variance": error[kept].var()}
        rows.append(row)
    show(rows, digits=2)


def lucas(folder):
    table, value, coords, covariates = lucas_years(folder)
    past, future = table[table["year"] < 1998], table[table["year"] == 1998]
    train, held = every_tenth(past)
    model = bs.WaveletSpaceTime(train, value, coords, "year", covariates=covariates)
    latest = bs.WaveletField(train[train["year"] == 1997], value, coords, covariates=covariates)
    pooled = bs.WaveletField(train, value, coords, covariates=covariates)
    fits = {"WaveletSpaceTime": model, "WaveletField, 1997": latest, "WaveletField, pooled": pooled}
    fits = {name: model.map(progressbar=False) for name, model in fits.items()}
    print(fits["WaveletSpaceTime"])
    slopes = np.linalg.lstsq(train[covariates].assign(one=1), train[value])[0]
    rows = []
    for task, test in {"1998": future, "held out, to 1997": held}.items():
        for name, fit in fits.items():
            found = scores(fit.predict(test, progressbar=False), test[value])
            rows.append({"sales": task, "fit": name, **found})
        error = test[value] - test[covariates].assign(one=1) @ slopes
        print(f"{task}: least squares has RMSE {np.sqrt(np.mean(error**2)):.3f}")
    show(rows)


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["yearly", "persistence", "lucas"])
    warnings.filterwarnings("ignore", ".*on a bound", bs.BayesspecWarning)  # the published decay
    if "yearly" in args.parts:
        yearly(tokyo_returns(args.data))
    if "persistence" in args.parts:
        persistence(tokyo_returns(args.data))
    if "lucas" in args.parts:
        lucas(args.data)
