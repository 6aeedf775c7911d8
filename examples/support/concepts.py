"""Draw the pictures of docs/methods/index.md."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.data.partition import make_tiles
from bayesspec.gp.tiles.basis import TileSites, tile_bases
from examples.support.fields import large_field, make_sites, matern
from examples.support.report import FIGURES

BARE = {"xticks": [], "yticks": [], "aspect": 1}


def waves():
    sites = np.random.default_rng(1).random((128, 2))
    sites = sites[np.argsort(sites[:, 0])]
    (basis,) = tile_bases([TileSites(sites, np.ones(128), np.arange(128), 128, False)], False)
    covariance = matern(cdist(sites, sites), 1.5, 0.4) + 0.05 * np.eye(128)
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    axes = figure.subplot_mosaic("abEF;cdEF", width_ratios=[1, 1, 2.2, 2.2])
    for name, k in zip("abcd", (0, 2, 9, 29), strict=True):
        wave = basis.waves[:, k] / np.abs(basis.waves[:, k]).max()
        axes[name].scatter(*sites.T, c=wave, cmap="RdBu_r", vmin=-1, vmax=1, s=22, ec="0.7", lw=0.3)
        axes[name].set(title=f"wave {k + 1}", **BARE)
    matrices = {"sites": covariance, "waves": basis.waves.T @ covariance @ basis.waves}
    for name, (label, matrix) in zip("EF", matrices.items(), strict=True):
        sd = np.sqrt(np.diag(matrix))
        image = axes[name].imshow(matrix / np.outer(sd, sd), cmap="RdBu_r", vmin=-1, vmax=1)
        axes[name].set(title=f"Correlation between {label}", **BARE)
    figure.colorbar(image, ax=axes["F"], shrink=0.8)
    return figure


def tiles():
    data = large_field(4000, seed=1, length=0.15, cells=1024)
    sites, figure = data[["x", "y"]].to_numpy(), Figure(figsize=(12, 3.5), layout="constrained")
    *levels, spectrum = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.4])
    for number, tile in enumerate(make_tiles(sites)):
        sizes = np.bincount(tile.unit)
        centres = [np.bincount(tile.unit, axis) / sizes for axis in sites[tile.rows].T]
        levels[tile.level].scatter(*centres, s=3 * sizes, color=f"C{number % 10}")
    titles = "Tiles of sites", "Tiles of clumps", "One tile of larger clumps"
    for ax, title in zip(levels, titles, strict=True):
        ax.set(title=title, **BARE)
    bs.MaternField(data, "z", ("x", "y"), covariance=bs.Matern()).map().plot_spectrum(ax=spectrum)
    return figure


def calibration(fields=60):
    rng, found = np.random.default_rng(1), {False: [], True: []}
    table = pd.DataFrame(make_sites("clustered", 1500, rng), columns=["x", "y"])
    root = np.linalg.cholesky(matern(cdist(table, table), 1, 0.05) + 0.1 * np.eye(len(table)))
    for values in rng.standard_normal((fields, len(table))) @ root.T:
        model = bs.MaternField(table.assign(z=values), "z", ("x", "y"), covariance=bs.Matern())
        for calibrate, rows in found.items():
            rows.append(model.map(calibrate=calibrate, progressbar=False).summary().loc["sill"])
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for ax, (calibrate, rows) in zip(
        figure.subplots(1, 2, sharey=True), found.items(), strict=True
    ):
        own = pd.DataFrame(rows).sort_values("estimate")
        missed = (own["lower"] > 1) | (own["upper"] < 1)
        ax.vlines(range(fields), own["lower"], own["upper"], np.where(missed, "C3", "C0"))
        ax.axhline(1, color="k", lw=1)
        name = "Calibrated" if calibrate else "Whittle likelihood alone"
        ax.set(title=f"{name}: {missed.sum()} of {fields} miss the truth", xticks=[])
        ax.set(xlabel="simulated fields, in order of their estimate", ylabel="sill, 95% interval")
    return figure


if __name__ == "__main__":
    for draw in (waves, tiles, calibration):
        draw().savefig(FIGURES / f"concepts-{draw.__name__}.png", dpi=90, bbox_inches="tight")
