"""AsyncRegression on the Danube, the galaxy NGC 5548 and the lensed quasar J1001."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import FIGURES, options, publish

REPORTED = {"NGC 5548": "About 20", "J1001": "119.3 ± 3.3"}


def danube(folder):
    """Each gauge keeps one day in 30, and no day is kept by both."""
    daily = pd.read_csv(
        folder / "danube_daily_discharge_1960_2009.csv.gz", index_col=0, parse_dates=True
    )
    x, y, rows = daily["gauge_06"], daily["gauge_02"], []
    grid = x.quantile(np.linspace(0.02, 0.98, 25)).to_numpy()
    settings = {"transform": "log", "delay": pd.Timedelta(days=1)}
    full = bs.AsyncRegression(x, y, **settings)
    wholes = {
        "Daily, map()": full.map(progressbar=False).predict(grid, noise=False)["mean"],
        "Daily, local linear": full.classical(local_linear=True).predict(grid, noise=False)["mean"],
    }
    for seed in range(20):
        turn = np.random.default_rng(seed).integers(30, size=len(daily))
        model = bs.AsyncRegression(x[turn == 0], y[turn == 1], **settings)
        for method, fit in (
            ("map()", model.map(progressbar=False)),
            ("classical()", model.classical()),
        ):
            g = fit.predict(grid, noise=False)
            for name, whole in wholes.items():
                inside = float(((g["lower"] < whole) & (whole < g["upper"])).mean())
                error = float(np.sqrt((np.log(g["mean"] / whole) ** 2).mean()))
                rows.append({"Thinned": method, "daily": name, "inside": inside, "log RMSE": error})
    means = pd.DataFrame(rows).groupby(["Thinned", "daily"], sort=False).mean()
    cells = means.apply(lambda row: f"{row['inside']:.0%} ({row['log RMSE']:.3f})", axis=1)
    publish("async danube", cells.unstack(sort=False).reset_index())

    fit = model.map(progressbar=False)
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    names = ("counts", "timing", "series", "relation", "residuals", "periodogram")
    for name, ax in zip(names, axes.flat, strict=True):
        getattr(fit, f"plot_{name}")(ax=ax)
    figure.savefig(FIGURES / "async-danube.png", dpi=65)


def light_curves(folder):
    galaxy = pd.read_csv(folder / "ngc5548_reverberation.csv", index_col="time_days")
    continuum, line = (galaxy[galaxy["series"] == name] for name in ("continuum_5100", "h_beta"))
    quasar = pd.read_csv(folder / "lensed_quasar_j1001.csv", index_col="time_mjd")
    return {
        "NGC 5548": bs.AsyncRegression(
            continuum["flux"], line["flux"], delay=(-100, 100),
            x_error=continuum["flux_error"], y_error=line["flux_error"],
        ),
        "J1001": bs.AsyncRegression(
            quasar["mag_a"], quasar["mag_b"], delay=(0, 250), drift=True,
            x_error=quasar["mag_a_error"], y_error=quasar["mag_b_error"],
        ),
    }  # fmt: skip


def with_limits(row):
    limits = "" if np.isnan(row["sd"]) else f" ({row['lower']:.1f} to {row['upper']:.1f})"
    return f"{row['estimate']:.1f}{limits}"


def delays(folder):
    models = light_curves(folder)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    rows = []
    for (name, model), ax in zip(models.items(), axes, strict=True):
        fits = {
            "classical()": model.classical(),
            "map()": model.map(progressbar=False),
            "sample()": model.sample(500, 150, 2, seed=1, progressbar=False),
        }
        print(fits["sample()"])
        cells = {method: with_limits(fit.summary().loc["delay"]) for method, fit in fits.items()}
        rows.append({"Delay in days": name, "Reported": REPORTED[name], **cells})
        fits["sample()"].plot_delay(ax=ax).set(title=name)
    publish("async delays", rows)
    figure.savefig(FIGURES / "async-delays.png", dpi=75)


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["danube", "delays"])
    for part in args.parts:
        {"danube": danube, "delays": delays}[part](args.data)
