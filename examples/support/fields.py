"""Sites and Matérn fields made without bayesspec, so that a study does not test it on itself."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.special import gamma, kv


def matern(lags, nu, length):
    """Matsuda's (2013, eq. 4) correlation: SciPy's Bessel function, splined for speed."""
    grid = np.geomspace(1e-9, 700, 8000)
    spline = CubicSpline(np.log(grid), 2 ** (1 - nu) / gamma(nu) * grid**nu * kv(nu, grid))
    scaled = 2 * np.sqrt(nu) * lags / length
    return np.where(scaled > 0, spline(np.log(np.clip(scaled, grid[0], grid[-1]))), 1.0)


def make_sites(pattern, n, rng):
    """In the unit square: "uniform", nine "flight lines", or "clustered" mostly in 25 clumps."""
    sites = rng.random((n, 2))
    if pattern == "flight lines":
        sites[:, 1] = (rng.integers(9, size=n) + 0.5) / 9
    if pattern == "clustered":
        count = 4 * n // 5
        sites[:count] = rng.random((25, 2))[rng.integers(25, size=count)]
        sites[:count] += 0.02 * rng.normal(size=(count, 2))
    return sites


def large_field(n, seed, *, length=0.05, nu=1.5, nugget=0.1, cells=4096):
    """Columns x, y and z at uniform sites, from a unit-sill field drawn on a fine grid by FFT."""
    rng = np.random.default_rng(seed)
    period = 1 + 6 * length
    k = 2 * np.pi * np.fft.fftfreq(cells, period / cells)
    density = (4 * nu / length**2 + k[:, None] ** 2 + k**2) ** -(nu + 1)
    amplitude = np.sqrt(density / density.mean())[:, : cells // 2 + 1]
    grid = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(cells, cells))) * amplitude)
    axis = np.arange(cells) * period / cells
    sites = rng.random((n, 2))
    z = RegularGridInterpolator((axis, axis), grid)(sites) + np.sqrt(nugget) * rng.normal(size=n)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})
