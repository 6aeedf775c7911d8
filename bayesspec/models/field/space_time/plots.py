"""The plot of a covariance in space and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.results import plots
from bayesspec.runtime.drawing import axes


def plot_dynamics(
    kernels: Sequence[SpaceTimeKernel], posterior: xr.Dataset, o: Observations, ax: Any
) -> Any:
    """With 95% bands: at one time, later, and what lasts. `kernels` are of draws."""
    assert o.timeline is not None
    ranges = [float(posterior[n].median()) for n in ("range", "lasting_range") if n in posterior]
    lags = np.linspace(0, min(3 * max(ranges), diameter(o.points)), 400)
    curves = {"at one time": [k.at_lags(lags, 0) for k in kernels]}
    if "time_range" in posterior:
        later = min(float(posterior["time_range"].median()), o.timeline.span)
        unit = " days" if o.timeline.axis.in_days else ""
        curves[f"{later:.3g}{unit} apart"] = [k.at_lags(lags, later) for k in kernels]
    if "lasting_sill" in posterior:
        curves["lasting"] = [k.lasting(lags) for k in kernels]
    ax = axes(ax)
    for label, draws in curves.items():
        plots.band(ax, lags, np.array(draws), label)
    ax.set(xlabel="distance (km)" if o.frame.lonlat else "distance", ylabel="covariance")
    ax.legend()
    return ax
