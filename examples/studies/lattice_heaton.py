"""The picture of a filled satellite image, and the simulated field of Heaton et al. (2019)."""

import numpy as np

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support.grids import exponential_kriging, heaton
from examples.support.report import FIGURES, options, publish


def held_out(grid):
    return grid.to_series().dropna().rename("truth").reset_index()


def score(fit, grid):
    table = held_out(grid)
    return scores(fit.predict(table, progressbar=False), table["truth"].to_numpy())


def satellite(folder):
    import matplotlib.pyplot as plt
    from PIL import Image

    train, _ = heaton(folder, "satellite")
    fit = bs.LatticeField(train, covariance="auto").sample(seed=1, progressbar=False)
    print(fit, fit.check(), sep="\n")
    filled = fit.predict(progressbar=False)
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.6), layout="constrained")
    fit.plot_map(filled.where(train.notnull()), ax=axes[0, 0]).set_title("training cells")
    fit.plot_map(filled, ax=axes[0, 1]).set_title("filled")
    fit.plot_map(filled, "sd", ax=axes[1, 0])
    fit.plot_spectrum(ax=axes[1, 1])
    figure.savefig(path := FIGURES / "lattice_satellite.png", dpi=70)
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


def simulated(folder):
    train, test = heaton(folder, "simulated")
    fit = bs.LatticeField(train, covariance=bs.Matern()).sample(seed=1, progressbar=False)
    print(fit)
    found = score(fit, test)
    best = exponential_kriging(train, mean=44.49105, sill=16.40771, scale=1 / 0.75, nugget=0.05)
    floor = float(np.sqrt(((test - best) ** 2).mean()))
    return [
        {"RMSE": found["rmse"], "coverage": found["coverage"], "RMSE with the true model": floor}
    ]


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["satellite", "simulated"])
    if "satellite" in args.parts:
        satellite(args.data)
    if "simulated" in args.parts:
        publish("simulated satellite", simulated(args.data), 4)
