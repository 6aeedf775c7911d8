"""Draws that were made elsewhere, as a solution of one of the package's models."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.inference.coordinates import invert
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.exported import unconstrained
from bayesspec.inference.interpreter import interpreted
from bayesspec.inference.mode import Mode, matrix_power
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.rows import SAMPLE, as_dataset, rows_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

_LEAST_DRAWS = 8


class NamedDraws:
    """Arrays of shape (chains, draws, ...), by a variable's name or by a row's in a summary."""

    def __init__(self, idata: Any) -> None:
        posterior = _posterior(idata)
        kept = [
            n for n, v in posterior.items() if set(SAMPLE) <= set(v.dims) and v.dtype.kind in "iuf"
        ]
        if not kept or posterior.sizes["draw"] < _LEAST_DRAWS:
            raise ValueError(
                f"The posterior needs variables along chain and draw, and {_LEAST_DRAWS} draws."
            )
        self._posterior = posterior[kept].transpose(*SAMPLE, ...)
        self.shape = posterior.sizes["chain"], posterior.sizes["draw"]
        stats = _group(idata, "sample_stats")
        self.stats = None
        if stats is not None and "diverging" in stats and stats["diverging"].shape == self.shape:
            self.stats = as_dataset({"diverging": stats["diverging"].to_numpy() > 0})

    @property
    def names(self) -> list[str]:
        return list(map(str, self._posterior))

    def under(self, prefix: str) -> "NamedDraws":
        """Those whose names have this prefix, without it."""
        own = {name: name.removeprefix(prefix) for name in self.names if name.startswith(prefix)}
        found = copy(self)
        found._posterior = self._posterior[list(own)].rename(own)
        return found

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def __getitem__(self, name: str) -> Array:
        found = self._find(name)
        if found is None:
            raise ValueError(
                f"There are no draws of {name!r}, only of {listing(self.names)}. "
                "Name them as summary() does, or fix that parameter with priors=."
            )
        return found.astype(np.float64)

    def _find(self, name: str) -> Array | None:
        """A variable, one row of a variable, or the rows that stand for one."""
        posterior, stem = self._posterior, name.partition("[")[0]
        if name in posterior:
            return posterior[name].to_numpy()
        if stem in posterior:
            return dict(zip(*rows_of(posterior[[stem]]), strict=True)).get(name)
        rows = [v.to_numpy() for n, v in posterior.items() if str(n).startswith(f"{name}[")]
        return np.stack(rows, axis=2) if rows else None


def _group(idata: Any, name: str) -> xr.Dataset | None:
    """Of either version of ArviZ's container."""
    group = getattr(idata, name, None)
    if isinstance(group, xr.DataTree):
        return group.to_dataset()
    return group if isinstance(group, xr.Dataset) else None


def _posterior(idata: Any) -> xr.Dataset:
    if (group := _group(idata, "posterior")) is not None:
        return group
    if isinstance(idata, xr.Dataset | xr.DataTree):
        return idata.to_dataset() if isinstance(idata, xr.DataTree) else idata
    if isinstance(idata, dict) and min(map(np.ndim, idata.values()), default=0) >= len(SAMPLE):
        return as_dataset(idata)
    raise TypeError(
        "idata must have a posterior group, or be a Dataset or a dict of arrays whose first axes "
        "are chain and draw."
    )


def reparameterised(points: Array, reparameterisation: Reparameterisation) -> Array | None:
    """The inverse at the points, or None if some lie too far from its centre to tell."""
    flat = points.reshape(-1, points.shape[-1])
    with np.errstate(all="ignore"):
        try:
            found = np.array([invert(reparameterisation, point)[0] for point in flat])
        except np.linalg.LinAlgError:
            return None
        undone = np.allclose([reparameterisation(point)[0] for point in found], flat)
    return found.reshape(points.shape) if undone else None


def solution_of(
    density: Density, draws: NamedDraws, free_variable: Callable[[str], Array]
) -> Solution:
    """The draw nearest to their centre stands in for the mode."""
    model, parts = density.model, []
    for rv, shape in zip(model.free_RVs, density.shapes, strict=True):
        with np.errstate(all="ignore"):
            values = free_variable(rv.name).reshape(*draws.shape, -1)
            if values.shape[-1] != np.prod(shape):
                raise ValueError(
                    f"This model's {rv.name!r} has {np.prod(shape, dtype=int)} entries, but each "
                    f"draw has {values.shape[-1]}. Select those that belong to it."
                )
            given = pt.as_tensor(values.reshape(*draws.shape, *shape))
            part = interpreted([], unconstrained(model, rv, given))()
        if not np.isfinite(part).all():
            raise ValueError(
                f"Some draws of {rv.name!r} are missing, or impossible under its prior."
            )
        parts.append(part.reshape(values.shape))
    points = np.concatenate(parts, axis=-1)
    flat = points.reshape(-1, points.shape[-1])
    precision = matrix_power(np.atleast_2d(np.cov(flat.T)), -1, floor=1e-12)
    away = flat - np.median(flat, axis=0)
    centre = flat[(away @ precision * away).sum(axis=1).argmin()]
    optimum = Optimum(density, density.log_density(), Mode(centre, precision, True), None, ())
    return Solution("sample", optimum, points, draws.stats)
