"""Gap filling on the data of Heaton et al. (2019).

"choose" compares models on the training cells alone: it hides those under each of the three
mirror images of the cloud mask. "satellite" and "simulated" then score the test cells.
"""

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support.grids import exponential_kriging, heaton
from examples.support.report import FIGURES, options, show

ROUGH, FREE = bs.Matern(0.5, anisotropic=True), bs.Matern(anisotropic=True)
CANDIDATES = {
    "exponential, trend": {"covariance": bs.Matern(0.5), "trend": True},
    "anisotropic exponential, trend": {"covariance": ROUGH, "trend": True},
    "nested anisotropic, trend": {"covariance": FREE + ROUGH, "trend": True},
    "three components": {"covariance": FREE + ROUGH + bs.Matern(1.5)},
    "three components, trend": {"covariance": FREE + ROUGH + bs.Matern(1.5), "trend": True},
}
CHOSEN = "three components, trend"


def held_out(grid):
    return grid.to_series().dropna().rename("truth").reset_index()


def score(fit, grid):
    table = held_out(grid)
    return scores(fit.predict(table, progressbar=False), table["truth"].to_numpy())


def choose(folder, names):
    train, _ = heaton(folder, "satellite")
    cloud = train.isnull().to_numpy()
    for name in names:
        found = []
        for hidden in (cloud[::-1], cloud[:, ::-1], cloud[::-1, ::-1]):
            fit = bs.LatticeField(train.where(~hidden), **CANDIDATES[name]).map(progressbar=False)
            found.append(score(fit, train.where(hidden)))
            print(name, {key: round(value, 3) for key, value in found[-1].items()}, flush=True)
        yield {"model": name, **pd.DataFrame(found).mean()}


def satellite(folder, name):
    import matplotlib.pyplot as plt
    from PIL import Image

    train, test = heaton(folder, "satellite")
    fit = bs.LatticeField(train, **CANDIDATES[name]).sample(seed=1, progressbar=False)
    print(fit, fit.check(), sep="\n")
    filled = fit.predict(progressbar=False)
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.6), layout="constrained")
    fit.plot_map(filled.where(train.notnull()), ax=axes[0, 0]).set_title("training cells")
    fit.plot_map(filled, ax=axes[0, 1]).set_title("filled")
    fit.plot_map(filled, "sd", ax=axes[1, 0])
    fit.plot_spectrum(ax=axes[1, 1])
    figure.savefig(path := FIGURES / "lattice_satellite.png", dpi=70)
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
    tested = test.notnull().to_numpy().ravel()
    at_test = filled.stack(cell=["y", "x"]).isel(cell=tested)
    return [{"model": name, **scores(at_test, test.to_numpy().ravel()[tested])}]


def simulated(folder):
    train, test = heaton(folder, "simulated")
    fit = bs.LatticeField(train).sample(seed=1, progressbar=False)
    print(fit)
    found = score(fit, test)
    best = exponential_kriging(train, mean=44.49105, sill=16.40771, scale=1 / 0.75, nugget=0.05)
    floor = float(np.sqrt(((test - best) ** 2).mean()))
    return [{**found, "rmse, true covariance": floor, "ratio": found["rmse"] / floor}]


if __name__ == "__main__":
    args = options(
        __doc__, data=True, parts=["satellite", "simulated"], models=list(CANDIDATES), chosen=CHOSEN
    )
    if "choose" in args.parts:
        show(list(choose(args.data, args.models)))
    if "satellite" in args.parts:
        show(satellite(args.data, args.chosen))
    if "simulated" in args.parts:
        show(simulated(args.data), 4)
