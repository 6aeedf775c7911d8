"""Data from the wavelet models, made without bayesspec, by recursion over a square."""

import numpy as np
import pandas as pd

SIGNS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
LASTING = {
    "scale": 0.1,
    "decay": 1.5,
    "persistence": 0.7,
    "nugget": 0.2,
    "mean_step": 0.3,
    "persistence_slope": -0.3,
    "momentum": 0.3,
    "momentum_slope": -0.2,
    "lasting_scale": 0.3,
    "lasting_decay": 1.0,
    "site_variance": 0.4,
    "site_step": 0.05,
}


def blocks(sites, corner=None, side=None, rows=None, level=0):
    """Yield the level, centre, rows and wavelets (rows, components) of each block."""
    if rows is None:
        side, rows = np.ptp(sites, axis=0).max(), np.arange(len(sites))
        corner = (sites.min(axis=0) + sites.max(axis=0) - side) / 2
    if len(rows) < 2 or not np.ptp(sites[rows], axis=0).any():
        return
    quadrant = (sites[rows] >= corner + side / 2) @ [1, 2]
    occupied = np.unique(quadrant)
    halves = [half for half in SIGNS[:, quadrant] > 0 if 0 < half.sum() < len(rows)]
    wavelets = []
    for half in halves[: len(occupied) - 1]:
        height = np.sqrt((~half).sum() / half.sum())
        wavelets.append(np.where(half, height, -1 / height))
    if wavelets:
        yield level, corner + side / 2, rows, np.column_stack(wavelets)
    for q in occupied:
        inner = corner + side / 2 * np.array([q % 2, q // 2])
        yield from blocks(sites, inner, side / 2, rows[quadrant == q], level + 1)


def field(sites, rng, scale=1.0, decay=2.5, nugget=0.2, basis=None):
    """Columns x, y, a covariate c with coefficient 0.5, and z with intercept 3."""
    c = rng.normal(size=len(sites))
    z = 3 + 0.5 * c + np.sqrt(nugget) * rng.normal(size=len(sites))
    for level, _, rows, phi in basis or blocks(sites):
        z[rows] += phi @ rng.normal(size=phi.shape[1]) * np.sqrt(scale * (level + 1) ** -decay)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "c": c, "z": z})


def surveys(
    sites, times, rng, *, present=1.0, scale=1.0, decay=2.5, persistence=0.7, nugget=0.2,
    mean_step=0.3, basis=None,
):  # fmt: skip
    """The same over times t. `persistence` may be a function of a block's centre."""
    seen = rng.random((times, len(sites))) < present
    seen[rng.integers(times, size=len(sites)), np.arange(len(sites))] = True
    c = rng.normal(size=seen.shape)
    z = 0.5 * c + np.sqrt(nugget) * rng.normal(size=seen.shape)
    z += 3 + np.sqrt(mean_step) * np.cumsum(rng.normal(size=(times, 1)), axis=0)
    for level, centre, rows, phi in basis or blocks(sites):
        rho = persistence(centre) if callable(persistence) else persistence
        beta = rng.normal(size=(times, phi.shape[1])) * np.sqrt(scale * (level + 1) ** -decay)
        beta[0] /= np.sqrt(1 - rho**2)
        for t in range(1, times):
            beta[t] += rho * beta[t - 1]
        part, here = beta @ phi.T, seen[:, rows]
        z[:, rows] += part - ((part * here).sum(1) / np.maximum(here.sum(1), 1))[:, None]
    t, site = np.nonzero(seen)
    return pd.DataFrame(
        {"x": sites[site, 0], "y": sites[site, 1], "t": t, "c": c[seen], "z": z[seen]}
    )


def cell_variances(scale, decay, bend, levels):
    """Of a cell's effect at each level. `bend` weighs two curves that no power law imitates."""
    log_rank, position = np.log1p(np.arange(levels)), np.linspace(-1, 1, levels)
    curves = [np.ones(levels), log_rank]
    for curve in (position, position**2):
        known = np.column_stack(curves)
        left = curve - known @ np.linalg.lstsq(known, curve)[0]
        curves.append(left / left.std())
    return 3 * scale * np.exp(np.dot(bend, curves[2:]) - decay * log_rank)


def cell_numbers(sites, about):
    """Yield each site's cell at level 0, 1 and so on, in the square about the sites `about`."""
    side = np.ptp(about, axis=0).max()
    unit = (sites - (about.min(axis=0) + about.max(axis=0)) / 2) / side + 0.5
    for level in range(14):
        across = 2 ** (level + 1)
        place = np.clip(np.floor(unit * across), 0, across - 1)
        yield np.unique(place @ [1, across], return_inverse=True)[1]


def level_count(sites):
    """At least four, and enough to leave three quarters of the sites alone in their cells."""
    for level, cell in enumerate(cell_numbers(sites, sites)):
        if level >= 3 and np.mean(np.bincount(cell)[cell] == 1) >= 0.75:
            break
    return level + 1


def depth_laws(p, levels):
    """Rows of innovation, lasting variance, r and m: the cells', then a site's.

    The changing part follows b(t) = r (1 + m) b(t - 1) - m b(t - 2) + u.
    """
    fineness = 2.0 ** np.arange(-levels, 1)
    new = cell_variances(p["scale"], p["decay"], p.get("bend", (0, 0)), levels)
    lasting = cell_variances(
        p["lasting_scale"], p["lasting_decay"], p.get("lasting_bend", (0, 0)), levels
    )
    r, m = (
        np.tanh(np.arctanh(p.get(name, 0)) + p.get(f"{name}_slope", 0) * fineness)
        for name in ("persistence", "momentum")
    )
    shares = [r * (1 + m) / (1 + m * r**2), m * r**2] if "persistence" in p else [1 + 0 * m, m]
    return np.column_stack([[*new, p["site_step"]], [*lasting, p["site_variance"]], *shares])


def lasting_surveys(sites, times, rng, parameters, present=1.0):
    """Surveys with lasting effects, from `parameters` named as in a summary."""
    seen = rng.random((times, len(sites))) < present
    seen[rng.integers(times, size=len(sites)), np.arange(len(sites))] = True
    laws = depth_laws(parameters, level_count(sites))

    def recursion(innovation, first, second, count, burn_in=300):
        series = np.sqrt(innovation) * rng.normal(size=(burn_in + times, count))
        for t in range(2, len(series)):
            series[t] += first * series[t - 1] + second * series[t - 2]
        return series[burn_in:]

    c = rng.normal(size=seen.shape)
    z = 3 + 0.5 * c + np.sqrt(parameters["nugget"]) * rng.normal(size=seen.shape)
    z += np.cumsum(recursion(parameters["mean_step"], laws[0, 3], 0, 1), axis=0)
    groups = [*list(cell_numbers(sites, sites))[: len(laws) - 1], np.arange(len(sites))]
    for cell, (innovation, lasting, r, m) in zip(groups, laws, strict=True):
        count = cell.max() + 1
        effects = recursion(innovation, r * (1 + m), -m, count)
        z += (effects + np.sqrt(lasting) * rng.normal(size=count))[:, cell]
    t, site = np.nonzero(seen)
    return pd.DataFrame(
        {"x": sites[site, 0], "y": sites[site, 1], "t": t, "c": c[seen], "z": z[seen]}
    )
