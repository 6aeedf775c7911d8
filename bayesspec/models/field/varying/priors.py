"""Which parameters vary over space, and smoothing priors that shrink them to constants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert
from scipy.spatial.distance import cdist

from bayesspec.data.geometry import diameter
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.inference.priors import Prior, as_data, exponential
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

PRIOR_VARIATION = 0.3  # the mean of the exponential prior on a surface's standard deviation
_NAMES = ("sill", "range", "nu", "anisotropy")
_LENGTH = 0.2  # of the prior's correlation, over the longer side of the region
_PUBLISHED_SD = 0.5
_SAMPLE = 5000
_MOST_REGIONS, _SITES_PER_REGION = 128, 35


def varying_entries(covariance: Covariance, varying: Sequence[str]) -> dict[str, list[int]]:
    """The places in the parameter vector of each parameter that varies."""
    places = Parameters.places(len(covariance.components))
    known = {
        name + suffix: np.ravel(getattr(places, name)[c]).tolist()
        for c, suffix in enumerate(covariance.suffixes)
        for name in _NAMES
    } | {"nugget": [int(places.nugget)]}
    choices = list(dict.fromkeys([*_NAMES, *known]))
    if unknown := [name for name in varying if name not in choices]:
        raise ValueError(f"varying has {listing(unknown)}. Choose from {listing(choices, 30)}.")
    chosen = {k: v for k, v in known.items() if k in varying or k.partition("[")[0] in varying}
    for term, suffix in zip(covariance.components, covariance.suffixes, strict=True):
        if (name := f"nu{suffix}") in chosen and term.nu is not None:
            raise ValueError(f"{name!r} cannot both vary and be fixed. Use Matern(nu=None).")
    return chosen


def variation_priors(names: Sequence[str]) -> dict[str, Prior]:
    return {f"variation[{name}]": exponential(PRIOR_VARIATION) for name in names}


def region_count(rows: int, anisotropic: bool) -> int:
    """Into how many regions the sites are cut, each with parameters of its own."""
    wanted = np.clip(rows / _SITES_PER_REGION, 4, _MOST_REGIONS // (4 if anisotropic else 1))
    return 2 ** int(np.log2(wanted))


def covering_grid(points: Array, regions: int, knots: tuple[int, int] | None) -> SplineGrid:
    """By default it has about a cell for each region."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    sides = np.maximum(np.ptp(points, axis=0), 1e-3 * diameter(points))
    across = np.sqrt(np.clip(regions, 9, 64) * sides / sides[::-1])
    first, second = knots or np.clip(np.round(across), 1, 20).astype(int) + 3
    return SplineGrid(middle - sides / 2, middle + sides / 2, (int(first), int(second)), True)


def smooth_root(grid: SplineGrid, points: Array) -> Array:
    """A root of the prior covariance of spline coefficients.

    They have an exponential covariance (a smoother one overshoots on real data), shifted and
    scaled so that a surface has mean zero and mean square one over the sites.
    """
    basis = grid.basis(points[:: len(points) // _SAMPLE + 1])
    lags = cdist(grid.centres(), grid.centres()) / (_LENGTH * (grid.high - grid.low).max())
    root = np.linalg.cholesky(np.exp(-lags))
    root -= basis.mean(axis=0) @ root
    _, sizes, axes = np.linalg.svd(basis @ root, full_matrices=False)
    kept = np.cumsum(sizes[::-1] ** 2)[::-1] > 5e-3 * (sizes**2).sum()
    axes = axes[kept] * np.sign(axes[kept] @ np.linspace(1, 2, grid.size))[:, None]
    root = root @ axes.T
    return root / np.sqrt(np.mean(((basis @ root) ** 2).sum(axis=1)))


def published_root(grid: SplineGrid) -> Array:
    """Independent log coefficients that sum to zero, since the parameter itself sets the level."""
    return _PUBLISHED_SD * helmert(grid.size).T


def published_splines(surfaces: Surfaces, mean_basis: Array) -> Any:
    """Log coefficients of factors that average one over the sites.

    So each parameter is the average of its surface, even where some coefficients run to zero.
    """
    root = as_data(published_root(surfaces.grid).T)
    logs = pm.Normal("surfaces", shape=(len(surfaces.entries), root.shape[0])) @ root
    return logs - pt.log((pt.exp(logs) * as_data(mean_basis)).sum(axis=1))[:, None]
