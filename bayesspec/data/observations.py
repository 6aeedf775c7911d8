"""A table of scattered observations as arrays, in an order that the input's does not affect."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.design import Design, require_full_rank
from bayesspec.data.geometry import Frame, distinct_sites
from bayesspec.data.tables import (
    array_table,
    as_names,
    as_table,
    drop_missing,
    number_matrix,
    numbers,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

MIN_ROWS = 10
MIN_SITES = 4


@record("observations")
class Observations:
    value: Any
    transform: str | None
    frame: Frame
    design: Design
    points: Array  # (n, dimensions)
    y: Array  # (n,), transformed
    x: Array  # (n, p), intercept first
    dropped: int

    def describe(self) -> str:
        value = f"{self.transform}({self.value})" if self.transform else self.value
        dropped = f" ({self.dropped:,} dropped as incomplete)" if self.dropped else ""
        return (
            f"{value}, {len(self.y):,} observations{dropped}"
            + ", lengths in km" * self.frame.lonlat
        )

    def subset(self, rows: Array) -> "Observations":
        """Some of the rows, without the covariates that they cannot tell apart."""
        x = self.x[rows]
        spanned = np.abs(np.diag(np.linalg.qr(x, mode="r"))) < 1e-6 * np.sqrt(len(x))
        return dataclasses.replace(self, points=self.points[rows], y=self.y[rows], x=x[:, ~spanned])

    def residuals(self) -> Array:
        """From ordinary least squares."""
        centred = self.y - self.y.mean()
        return centred - self.x @ np.linalg.lstsq(self.x, centred, rcond=None)[0]


def read_observations(
    data: Any,
    value: Any,
    coords: Any,
    *,
    covariates: Any = (),
    transform: str | None = None,
    lonlat: bool | None = None,
    flat: bool = False,
) -> Observations:
    """Check everything that can be checked before the long work starts."""
    covariates = as_names(covariates)
    names, lonlat = Frame.arrange(as_names(coords), lonlat)
    table, dropped = drop_missing(as_table(data), [value, *names, *covariates])
    if value in (*names, *covariates):
        raise ValueError(
            f"{value!r} is the value, so it cannot be a coordinate or a covariate too."
        )
    raw = number_matrix(table, names)
    y = scales.forward(numbers(table[value]), transform, value)
    _require_rows(len(y), MIN_ROWS)
    if np.ptp(y) <= 1e-14 * np.abs(y).max():
        raise ValueError(f"Column {value!r} is constant. There is no variation to model.")
    design = Design.learn(table, covariates)
    x = design.matrix(table)
    _require_rows(len(y), MIN_ROWS + x.shape[1] - 1)
    require_full_rank(x, design.names)
    frame = Frame.learn(names, raw, lonlat, flat)
    points = frame.points(raw)
    sites, place = distinct_sites(points)
    if len(sites) < MIN_SITES:
        raise ValueError(
            f"Too few distinct sites: {len(sites)}, where at least {MIN_SITES} are needed. "
            "Check the coords."
        )
    order = np.lexsort([*x.T[1:], y, place])
    found = Observations(
        as_names(value)[0], transform, frame, design, points[order], y[order], x[order], dropped
    )
    if found.residuals().std() <= 1e-10 * y.std():
        raise ValueError(
            f"The covariates reproduce {value!r} exactly, which leaves no variation to model. "
            "Leave out the covariate that is derived from it."
        )
    return found


def read_arrays(
    sites: Any, values: Any, covariates: Any, lonlat: bool, flat: bool = False
) -> Observations:
    """`read_observations` for plain arrays."""
    parts = [array_table(sites, None, "sites"), array_table(values, ["values"], "values")]
    if covariates is not None:
        parts.append(array_table(covariates, None, "covariates"))
    if len({len(part) for part in parts}) > 1:
        lengths = ", ".join(str(len(part)) for part in parts)
        raise ValueError(f"sites, values and covariates need the same length, not {lengths}.")
    table = pd.concat(parts, axis=1)
    extra = [name for part in parts[2:] for name in part.columns]
    return read_observations(
        table, "values", parts[0].columns, covariates=extra, lonlat=lonlat, flat=flat
    )


def _require_rows(rows: int, least: int) -> None:
    if rows < least:
        raise ValueError(
            f"Too few points: {rows} complete rows, where at least {least} are needed. "
            "Add data, or use fewer covariates."
        )
