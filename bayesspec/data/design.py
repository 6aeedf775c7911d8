"""Covariates as a design matrix, coded the same way at fitting and at prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.missing import looks_like_code, name_rows, screen, warn_of_codes
from bayesspec.data.tables import numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record

MAX_COLUMNS = 200
_COLLINEAR = 1e-7
_ODD_SDS, _ABSURD_SDS = 5.0, 100.0  # from the fitted mean, of a target's covariate


@record("design")
class Design:
    """An intercept, then each covariate's columns, centred and scaled."""

    covariates: tuple[Any, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric covariate
    centre: Array
    spread: Array

    @classmethod
    def learn(cls, table: pd.DataFrame, covariates: Sequence[Any]) -> "Design":
        """Fix the coding from complete rows. The first level of a category is the baseline."""
        levels = tuple(levels_of(table[name]) for name in covariates)
        for name, found in zip(covariates, levels, strict=True):
            if table[name].nunique() < 2:
                raise ValueError(
                    f"Covariate {name!r} is constant, so it is collinear with the intercept. "
                    "Leave it out."
                )
            if found is not None and len(found) > min(MAX_COLUMNS, len(table) // 2):
                raise ValueError(
                    f"Covariate {name!r} is text with {len(found)} levels, too many to dummy-code. "
                    "Convert it to numbers, merge its rare levels or leave it out."
                )
        # Sorted, so that not even the rounding depends on the order of the rows.
        raw = np.sort(_columns(table, covariates, levels), axis=0)
        return cls(tuple(covariates), levels, raw.mean(axis=0), raw.std(axis=0))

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

    def screen(self, table: pd.DataFrame) -> None:
        """Warn of codes and of gross outliers in the numeric covariates that are being fitted."""
        for name, levels in zip(self.covariates, self.levels, strict=True):
            if levels is None:
                screen(numbers(table[name]), name, table.index)

    def at_targets(self, table: pd.DataFrame) -> Array:
        """`matrix`, with a warning for covariates that are nothing like the fitted ones."""
        x = self.matrix(table)
        for name, levels in zip(self.covariates, self.levels, strict=True):
            if levels is not None:
                continue
            values, sds = numbers(table[name]), np.abs(x[:, self.columns_of([name])[0]])
            if (coded := looks_like_code(values) & (sds > _ODD_SDS)).any():
                warn_of_codes(values, coded, name, table.index)
            elif (absurd := sds > _ABSURD_SDS).any():
                warn(
                    f"The targets' {name!r} is over {_ABSURD_SDS:.0f} sds from its fitted mean in "
                    f"{name_rows(absurd, table.index)}. Check its unit."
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


def labels(column: pd.Series) -> Array:
    """Levels as text. Whole floats read as integers, since a gap turns integers into floats."""
    codes, found = pd.factorize(column)
    text = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in found]
    return np.array([*text, None], dtype=object)[codes]


def levels_of(column: pd.Series) -> tuple[str, ...] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat.categories
        return tuple(labels(pd.Series(used)))
    if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
        return tuple(sorted(set(labels(column))))
    return None


def _columns(
    table: pd.DataFrame, covariates: Sequence[Any], levels: Sequence[tuple[str, ...] | None]
) -> Array:
    columns = [np.empty((len(table), 0))]
    for name, known in zip(covariates, levels, strict=True):
        if known is None:
            columns.append(numbers(table[name])[:, None])
            continue
        found = labels(table[name])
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
