"""The whole job on real data: the Jacksboro fault elevation grid that matplotlib ships."""

import time
from argparse import Namespace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesspec.commands.outputs import require_writable, say
from bayesspec.commands.pictures import write_png
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.matern.model import MaternField
from bayesspec.results.scores import scores
from bayesspec.studies.example_data import elevation_grid

_LEAST_POINTS = 100


def run(a: Namespace) -> None:
    grid, points, seed = elevation_grid(), a.points, a.seed
    if not _LEAST_POINTS <= points < grid.size:
        raise ValueError(f"--points must be from {_LEAST_POINTS} to {grid.size - 1}.")
    picture, saved = a.out / "demo.png", a.out / "fit.nc"
    a.out.mkdir(parents=True, exist_ok=True)
    require_writable([picture], saved, a.force)

    cells = grid.to_dataframe().reset_index()
    seen = np.zeros(len(cells), dtype=bool)
    seen[np.random.default_rng(seed).choice(len(cells), points, replace=False)] = True
    say(f"Fitting {points:,} of {len(cells):,} cells. The first run also compiles.")
    began = time.perf_counter()
    fit = MaternField(cells[seen], "elevation_m", ("lon", "lat"), covariance="auto").sample(
        seed=seed
    )
    fitted = time.perf_counter()
    say(f"\n{fit}\n")
    surface = fit.predict(grid)
    say(f"Posterior in {fitted - began:.1f} s, kriging in {time.perf_counter() - fitted:.1f} s.")

    held_out = surface.stack(cell=grid.dims).isel(cell=~seen)
    score = scores(held_out, cells["elevation_m"].to_numpy()[~seen])
    say(f"Held-out RMSE: {score['rmse']:.2f} m")
    say(f"Held-out coverage of 95% intervals: {score['coverage']:.1%}")
    fit.save(saved)
    write_png(picture, _figure(fit, surface, grid[::2, ::2]), dpi=90)
    say(f"Wrote {picture} and {saved}")


def _figure(fit: MaternFit, surface: xr.Dataset, grid: xr.DataArray) -> Figure:
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    (mean, sd, scale), (spectrum, covariance, scales) = figure.subplots(2, 3, height_ratios=(3, 2))
    for ax, variable, title in ((mean, "mean", "Kriged elevation"), (sd, "sd", "Predictive sd")):
        fit.plot_map(surface, variable, ax=ax)
        ax.set_title(f"{title} (m)")
    fit.plot_parameter("scale", grid, ax=scale).set_title("Local scale of the errors")
    fit.plot_spectrum(ax=spectrum).set_title("Spectrum")
    fit.plot_variogram(ax=covariance).set_title("Variogram")
    fit.plot_scales(ax=scales).set_title("Share of each range")
    return figure
