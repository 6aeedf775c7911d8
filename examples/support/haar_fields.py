"""Data from the wavelet models, made without bayesspec, by recursion over a square."""

import numpy as np
import pandas as pd

SIGNS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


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
