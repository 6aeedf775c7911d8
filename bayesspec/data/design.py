"""Covariates as a design matrix, coded the same way at fitting and at prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.levels import labels, levels_of, screen_spellings
from bayesspec.data.missing import Ranges, name_rows, warn_of_outliers
from bayesspec.data.tables import numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, refuse_doubtful
from bayesspec.runtime.records import record

MAX_COLUMNS = 200
_COLLINEAR = 1e-7
_ABSURD_SDS = 100.0  # of a target's covariate, beyond the furthest fitted one


@record("design")
class Design:
    """An intercept, then each covariate's columns, centred and scaled."""

    covariates: tuple[Any, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric covariate
    centre: Array
    spread: Array
    reach: float = 0.0  # the most sds from its mean that any fitted covariate lies

    @classmethod
    def learn(cls, table: pd.DataFrame, covariates: Sequence[Any]) -> "Design":
        """Fix the coding from complete rows. The first level of a category is the baseline."""
        levels = tuple(levels_of(table[name]) for name in covariates)
        for name, found in zip(covariates, levels, strict=True):
            if (table[name].nunique() if found is None else len(found)) < 2:
                raise ValueError(
                    f"Covariate {name!r} is constant, so it is collinear with the intercept. "
                    "Leave it out."
                )
            if found is not None:
                screen_spellings(table[name])
            if found is not None and len(found) > min(MAX_COLUMNS, len(table) // 2):
                raise ValueError(
                    f"Covariate {name!r} is text with {len(found)} levels, too many to dummy-code. "
                    "Convert it to numbers, merge its rare levels or leave it out."
                )
        # Sorted, so that not even the rounding depends on the order of the rows.
        raw = np.sort(_columns(table, covariates, levels), axis=0)
        centre, spread = raw.mean(axis=0), raw.std(axis=0)
        reach = float(np.abs((raw[[0, -1]] - centre) / spread).max(initial=0))
        return cls(tuple(covariates), levels, centre, spread, reach)

    @property
    def names(self) -> list[str]:
        names = ["intercept"]
        for name, levels in zip(self.covariates, self.levels, strict=True):
            names += [str(name)] if levels is None else [f"{name}={level}" for level in levels[1:]]
        return names

    def columns_of(self, covariates: Sequence[Any]) -> tuple[int, ...]:
        """The columns of `matrix` that code these covariates."""
        widths = [1 if levels is None else len(levels) - 1 for levels in self.levels]
        owners = np.repeat(np.arange(len(widths)), widths).astype(int)
        return tuple(
            j + 1 for j, owner in enumerate(owners) if self.covariates[owner] in covariates
        )

    def matrix(self, table: pd.DataFrame) -> Array:
        """Shape (rows, 1 + columns), with NaN where a covariate is missing."""
        raw = _columns(table, self.covariates, self.levels)
        return np.column_stack([np.ones(len(table)), (raw - self.centre) / self.spread])

    def covariates_of(self, x: Array) -> dict[Any, Array]:
        """The inverse of `matrix`, for rows without a gap."""
        raw, found = np.column_stack([x[:, 0], x[:, 1:] * self.spread + self.centre]), {}
        for name, levels in zip(self.covariates, self.levels, strict=True):
            own = raw[:, self.columns_of([name])]
            if levels is None:
                found[name] = own[:, 0]
            else:
                number = np.rint(own @ np.arange(1, len(levels))).astype(np.int64)
                found[name] = np.array(levels, dtype=object)[number]
        return found

    @property
    def numeric(self) -> list[Any]:
        return [name for name, own in zip(self.covariates, self.levels, strict=True) if own is None]

    def ranges(self, x: Array) -> Ranges:
        """Of the numeric covariates, in the rows of a design matrix."""
        columns = {name: self.columns_of([name])[0] for name in self.numeric}
        ends = {name: np.array([x[:, j].min(), x[:, j].max()]) for name, j in columns.items()}
        return {
            name: tuple(ends[name] * self.spread[j - 1] + self.centre[j - 1])
            for name, j in columns.items()
        }

    def warn_of_outliers(self, table: pd.DataFrame) -> None:
        for name in self.numeric:
            warn_of_outliers(numbers(table[name]), name, table.index)

    def at_targets(self, table: pd.DataFrame) -> Array:
        """`matrix`, unless a covariate is nothing like the fitted ones."""
        x = self.matrix(table)
        for name in self.numeric:
            absurd = np.abs(x[:, self.columns_of([name])[0]]) > self.reach + _ABSURD_SDS
            if absurd.any():
                refuse_doubtful(
                    f"The targets' {name!r} is over {_ABSURD_SDS:.0f} sds beyond its fitted values "
                    f"in {name_rows(absurd, table.index)}. Check its unit, or set those to NaN."
                )
        return x

    def coefficients(self, standardised: Array) -> Array:
        """Coefficients of `matrix`, along the last axis, in the covariates' own units."""
        slopes = standardised[..., 1:] / self.spread
        intercept = standardised[..., :1] - (slopes @ self.centre)[..., None]
        return np.concatenate([intercept, slopes], axis=-1)


def require_full_rank(matrix: Array, names: Sequence[str]) -> None:
    """Name the first column that the columns before it already span."""
    r = np.linalg.qr(matrix, mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(r)) <= _COLLINEAR * np.linalg.norm(r, axis=0))
    if len(dependent):
        j = int(dependent[0])
        weights = np.linalg.solve(r[:j, :j], r[:j, j])
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-5).tolist()] or names[:1]
        raise ValueError(
            f"Covariate {names[j]!r} is collinear with {listing(others)}. Leave one of them out."
        )


def _columns(
    table: pd.DataFrame, covariates: Sequence[Any], levels: Sequence[tuple[str, ...] | None]
) -> Array:
    columns = [np.empty((len(table), 0))]
    for name, known in zip(covariates, levels, strict=True):
        if known is None:
            columns.append(numbers(table[name])[:, None])
            continue
        found = labels(table[name], known)
        unseen = set(found) - {*known, None}
        if unseen:
            raise ValueError(
                f"Covariate {name!r} has levels that the fit never saw: {listing(sorted(unseen))}. "
                f"Recode them as one of {listing(known)}."
            )
        dummies = (found[:, None] == np.array(known[1:], dtype=object)).astype(float)
        dummies[pd.isna(found)] = np.nan
        columns.append(dummies)
    return np.hstack(columns)
