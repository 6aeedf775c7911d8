"""Plots of a fitted covariance."""

from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.geometry import diameter
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.results import plots
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes


def plot_covariance(curves: Array, points: Array, anisotropic: bool, km: bool, ax: Any) -> Any:
    """`curves` holds draws of the parameter vector."""
    kernels, unit = [MaternKernel(theta) for theta in curves], np.eye(points.shape[1])
    typical = Parameters.unpack(np.median(curves, axis=0))
    strongest = max(typical.anisotropy, key=np.linalg.norm)
    directions = {"median, 95% band": unit[0]}
    if anisotropic and len(unit) == 2:
        long, short = np.linalg.eigh(warp(strongest))[1].T
        directions = {"long axis, 95% band": long, "short axis, 95% band": short}
    elif anisotropic:
        directions = {"across, 95% band": unit[0], "along the last axis, 95% band": unit[-1]}
    longest = typical.range[typical.sill > 0.03 * typical.sill.max()].max()
    reach = 3 * longest * np.exp(np.linalg.norm(strongest) / 2)
    ax, lags = axes(ax), np.linspace(0, min(reach, diameter(points)), 400)
    for label, direction in directions.items():
        line = lags[:, None] * direction
        plots.band(ax, lags, np.array([k.matrix(line[:1], line)[0] for k in kernels]), label)
    ax.set(xlabel="distance (km)" if km else "distance", ylabel="covariance")
    ax.legend()
    return ax


def plot_scales(posterior: xr.Dataset, unit: str, ax: Any) -> Any:
    if "share" not in posterior:
        raise ValueError(
            'This fit has no learned spectrum. Use covariance="auto" or bs.Multiscale().'
        )
    ax, ranges = axes(ax), posterior["scale"].to_numpy()
    draws = posterior["share"].to_numpy().reshape(-1, len(ranges))
    lower, middle, upper = np.quantile(draws, [TAIL, 0.5, 1 - TAIL], axis=0)
    bars = [middle - lower, upper - middle]
    ax.bar(ranges, middle, 0.7 * ranges * np.log(ranges[1] / ranges[0]), yerr=bars, alpha=0.6)
    ax.set(
        xscale="log", xlabel="range (km)" if unit == "km" else "range", ylabel="share of the sill"
    )
    return ax
