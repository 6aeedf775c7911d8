"""Grids for the lattice studies, made without bayesspec, and the data of Heaton et al. (2019)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from examples.support.fields import matern


def heaton(folder, name):
    """The training grid and the test grid of "satellite" or "simulated", with NaN elsewhere.

    The files' lon and lat are scaled map coordinates, not degrees, so the axes are x and y.
    """
    table = pd.read_csv(folder / f"heaton_{name}.csv.gz")
    coords = {"y": table["lat"].to_numpy()[::500], "x": table["lon"].to_numpy()[:500]}
    return [
        xr.DataArray(
            table["temp_c"].where(table["split"] == split).to_numpy().reshape(300, 500),
            coords,
            name="temp_c",
        )
        for split in ("train", "test")
    ]


def matern_grid(shape, rng, *, length, nu, nugget):
    """A unit-sill field with unit spacing, by circulant embedding, plus noise."""
    period = [fft.next_fast_len(int(n + 12 * length)) for n in shape]
    lags = np.meshgrid(*(fft.fftfreq(m, 1 / m) for m in period), indexing="ij", sparse=True)
    eigenvalues = fft.rfftn(matern(np.sqrt(sum(k**2 for k in lags)), nu, length)).real
    noise = fft.rfftn(rng.normal(size=period))
    field = fft.irfftn(noise * np.sqrt(np.maximum(eigenvalues, 0)), period)
    return field[tuple(slice(n) for n in shape)] + np.sqrt(nugget) * rng.normal(size=shape)


def gaps(pattern, shape, rng, share=0.3):
    """True where a cell is missing: "full" has none, "random" and "cloud" this share."""
    if pattern == "full":
        return np.zeros(shape, bool)
    level = rng.normal(size=shape)
    if pattern == "cloud":
        level = ndimage.gaussian_filter(level, min(shape) / 16)
    return level < np.quantile(level, share)


def sar_grids(size, c, rng):
    """Fields of Deb (2018, eq. 2.21) without end, as X = (I - A)^-1 e."""
    line = sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1])
    solver = splu(sparse.csc_array(sparse.eye_array(size**2) - c * sparse.kronsum(line, line)))
    while True:
        e = rng.normal(size=(size, size + 2))
        yield solver.solve((e[:, 1:-1] + e[:, :-2] * e[:, 2:]).ravel()).reshape(size, size)


def exponential_kriging(grid, *, mean, sill, scale, nugget):
    """Simple kriging of every cell under sill * exp(-r / scale), by conjugate gradients."""
    seen, period = grid.notnull().to_numpy(), [2 * n for n in grid.shape]
    steps = [np.ptp(grid[dim].to_numpy()) / (grid.sizes[dim] - 1) for dim in grid.dims]
    dy, dx = (h * fft.fftfreq(m, 1 / m) for h, m in zip(steps, period, strict=True))
    eigenvalues = fft.rfft2(sill * np.exp(-np.hypot(dy[:, None], dx) / scale)).real
    inverse = 1 / (np.abs(eigenvalues) + nugget)

    def convolve(vector, spectrum):
        full = np.zeros(grid.shape)
        full[seen] = vector
        return fft.irfft2(fft.rfft2(full, period) * spectrum)[: grid.shape[0], : grid.shape[1]]

    size = (seen.sum(),) * 2
    matrix = LinearOperator(size, lambda v: convolve(v, eigenvalues)[seen] + nugget * v)
    guess = LinearOperator(size, lambda v: convolve(v, inverse)[seen])
    weights, failed = cg(matrix, grid.to_numpy()[seen] - mean, rtol=1e-6, M=guess)
    if failed:
        raise RuntimeError("Conjugate gradients did not converge.")
    return mean + convolve(weights, eigenvalues)
