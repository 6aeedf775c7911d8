"""Covariates as a design matrix, coded the same way at fitting and at prediction.

A table first becomes `z`, with a column for each variable: its value, or the number of its level.
The matrix `x` is an intercept, and then products of those, centred and scaled.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.formula.coding import NUMERIC, Product, fixed_columns
from bayesspec.data.formula.expressions import Expression, columns_in, evaluate
from bayesspec.data.formula.terms import Formula, Term, Variable
from bayesspec.data.levels import labels, levels_of, screen_spellings
from bayesspec.data.missing import Ranges, name_rows, warn_of_outliers
from bayesspec.data.tables import Gaps, numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import listing, refuse_doubtful
from bayesspec.runtime.records import record

MAX_COLUMNS = 200  # of one class
NEW_LEVEL = "(new)"
LEAST_OF_A_KIND = 3  # rows with a level, or with a gap, from which a learner takes an effect
_FEW_LEVELS = 12  # which may be classes though they look like numbers
_ABSURD_SDS = 100.0  # of a target's covariate, beyond the furthest fitted one
_MANY = 20  # covariates, among which a constant one is no mistake
_SAMPLE = 1000


@record("design", keys={"variables": "covariates"})
class Design:
    variables: tuple[Any, ...]  # their names
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric variable
    centre: Array  # this and the next have an entry for each column of x but the intercept
    spread: Array
    reach: float = 0.0  # the most sds from its mean that any fitted column lies
    penalised: tuple[int, ...] = ()  # the columns of x whose coefficients need a proper prior
    unidentified: tuple[int, ...] = ()  # those that the data cannot tell apart
    # The rest are a formula's. Without one, each variable is a column of the table, and a term.
    expressions: tuple[Expression, ...] = ()
    products: tuple[Product, ...] = ()
    intercept: bool = True
    first_cell: Product | None = None  # as from `fixed_columns`
    terms: tuple[Term, ...] = ()
    offsets: tuple[int, ...] = ()
    sample: Array | None = None  # as from `sorted_sample`
    learned: tuple[int, ...] = ()  # these two are as in `Formula`
    gappy: tuple[Any, ...] = ()
    all_have_gaps: bool = False  # of those, in the fitted rows

    @classmethod
    def learn(cls, table: pd.DataFrame, covariates: Any) -> "Design":
        """Fix the coding from complete rows. The first level of a category is the baseline."""
        formula, none = Formula.of(covariates), np.zeros(0)
        levels = tuple(_levels(table, variable) for variable in formula.variables)
        design = cls(tuple(own.name for own in formula.variables), levels, none, none)
        if formula.text or formula.learned:
            products, first_cell = fixed_columns(formula, levels)
            expressions = tuple(own.expression for own in formula.variables)
            design = replace(design, expressions=expressions, products=products)
            design = replace(design, intercept=formula.intercept, first_cell=first_cell)
            design = replace(design, terms=formula.terms, offsets=formula.offsets)
            design = replace(design, learned=formula.learned, gappy=formula.gappy)
        z = design.code(table)
        design._require_usable(z)
        gaps = np.isnan(z[:, list(formula.learned)]).sum(axis=0)
        design = replace(design, all_have_gaps=bool(len(gaps) and gaps.min() >= LEAST_OF_A_KIND))
        # Sorted, so that not even the rounding depends on the order of the rows.
        raw = np.sort(design._raw_columns(z), axis=0)
        centre, spread = raw.mean(axis=0), np.where(raw[0] < raw[-1], raw.std(axis=0), 1)
        centre *= not design.through_origin
        reach = float(np.abs((raw[[0, -1]] - centre) / spread).max(initial=0))
        sample = sorted_sample(z) if design.expressions else None
        return replace(design, centre=centre, spread=spread, reach=reach, sample=sample)

    @cached_property
    def covariates(self) -> tuple[Any, ...]:
        """The columns of a table that it uses."""
        return self.columns_in(range(len(self.variables)))

    @property
    def gaps(self) -> Gaps:
        """Where all the rasters end the map ends, unless the data show that they have holes."""
        return Gaps(self.gappy, outline=not self.all_have_gaps)

    def columns_in(self, variables: Iterable[int]) -> tuple[Any, ...]:
        """Those that these variables use."""
        return tuple(dict.fromkeys(c for j in variables for c in columns_in(self._expressions[j])))

    @cached_property
    def sources(self) -> dict[Any, int]:
        """For each of those, the variable that keeps its values: as numbers, if any does."""
        plain = [j for j, own in enumerate(self._expressions) if own[0] == "column"]
        found = {self.variables[j]: j for j in sorted(plain, key=lambda j: not self.levels[j])}
        return {name: found[name] for name in self.covariates}

    @cached_property
    def fixed_classes(self) -> list[int]:
        """The variables that have a coefficient or a curve for each level."""
        used = {j for own in (*self.columns, self.first_cell or ()) for j, _ in own}
        return [j for j in sorted(used) if self.levels[j] is not None]

    @cached_property
    def groupings(self) -> list[Any]:
        """The columns that only form groups. A target may lack them, or have a new level."""
        others = {*self.numeric, *self.known_classes, *self.columns_in(self.learned)}
        return [name for name in self.covariates if name not in others]

    @property
    def known_classes(self) -> dict[Any, tuple[str, ...] | None]:
        """The columns in which a target cannot have a new level, with their levels."""
        return {self.variables[j]: self.levels[j] for j in self.fixed_classes}

    @property
    def numeric(self) -> list[Any]:
        return [name for name, j in self.sources.items() if self.levels[j] is None]

    @cached_property
    def columns(self) -> tuple[Product, ...]:
        """Of x, after the intercept."""
        if self.expressions:
            return self.products
        return fixed_columns(Formula.of(self.variables), self.levels)[0]

    @property
    def through_origin(self) -> bool:
        """Then the intercept's column stays in x, and its coefficient is zero."""
        return not self.intercept and self.first_cell is None

    @property
    def names(self) -> list[str]:
        def name(j: int, level: int) -> str:
            own = self.levels[j]
            return str(self.variables[j]) if own is None else f"{self.variables[j]}={own[level]}"

        found = [":".join(name(*f) for f in own) for own in (self.first_cell or (), *self.columns)]
        return [found[0] or "intercept", *found[1:]]

    def columns_of(self, names: Any) -> tuple[int, ...]:
        """The columns of x that code these variables by themselves."""
        each = enumerate(self.columns, 1)
        return tuple(k for k, own in each if len(own) == 1 and self.variables[own[0][0]] in names)

    def flat(self, x: Array) -> Array:
        """The columns whose coefficients have a flat prior."""
        others = [*self.penalised, *[0] * self.through_origin]
        return np.delete(x, others, axis=1) if others else x

    def code(self, table: pd.DataFrame) -> Array:
        """z, with NaN for what is missing. Each new level of a group has a negative number."""
        z = np.full((len(table), len(self.variables)), np.nan)
        for j, (name, known) in enumerate(zip(self.variables, self.levels, strict=True)):
            if known is None:
                z[:, j] = self.variable(table, j)
            elif name in table or name not in self.groupings:
                found = pd.Series(labels(table[name], known), dtype=object)
                level, seen = pd.Index(known).get_indexer(found), found.notna().to_numpy()
                new, unseen = pd.factorize(found.where(level < 0))
                if len(unseen) and j in self.fixed_classes:
                    raise ValueError(
                        f"Covariate {name!r} has categories that the fit never saw: "
                        f"{listing(sorted(unseen))}. Recode them as one of {listing(known)}."
                    )
                z[seen, j] = np.where(level < 0, -1 - new, level)[seen]
        return z

    def variable(self, table: pd.DataFrame, j: int) -> Array:
        """The values of a numeric one."""
        found = evaluate(expression := self._expressions[j], table)
        if expression[0] != "column":
            given = table[columns_in(expression)].notna().all(axis=1).to_numpy()
            if (bad := given & ~np.isfinite(found)).any():
                raise ValueError(
                    f"{self.variables[j]} is not a finite number in {name_rows(bad, table.index)}. "
                    "Change that term, or set those values to NaN."
                )
        return found

    def matrix(self, table: pd.DataFrame) -> Array:
        """x, with NaN where a covariate is missing."""
        return self.matrix_of(self.code(table))

    def matrix_of(self, z: Array) -> Array:
        return np.column_stack(
            [np.ones(len(z)), (self._raw_columns(z) - self.centre) / self.spread]
        )

    def kept(self, z: Array) -> Array | None:
        """z, if x does not hold all that it does."""
        return z if self.expressions else None

    def coded(self, x: Array, z: Array | None) -> Array:
        """z, from x if it was not `kept`."""
        if z is not None:
            return z
        found, raw = np.zeros((len(x), len(self.variables))), x[:, 1:] * self.spread + self.centre
        for ((j, level),), column in zip(self.columns, raw.T, strict=True):
            found[:, j] += column if level == NUMERIC else level * np.rint(column)
        return found

    def table_of(self, z: Array) -> dict[Any, Array]:
        """The inverse of `code`."""
        found = {}
        for name, j in self.sources.items():
            found[name] = z[:, j]
            if (known := self.levels[j]) is not None:
                level = np.nan_to_num(z[:, j].clip(-1), nan=-2).astype(int)
                found[name] = np.array([*known, None, NEW_LEVEL], object)[level]
        return found

    def offset(self, z: Array | None) -> Array | float:
        return z[:, list(self.offsets)].sum(axis=1) if z is not None and self.offsets else 0.0

    def ranges(self, x: Array) -> Ranges:
        """Of the numeric covariates, in the fitted rows `x`."""
        z = self.coded(np.array([x.min(axis=0), x.max(axis=0)]), self.sample)
        found = {name: tuple(z[[0, -1], self.sources[name]]) for name in self.numeric}
        return {name: ends for name, ends in found.items() if not np.isnan(ends[0])}

    def warn_of_outliers(self, table: pd.DataFrame) -> None:
        for name in self.numeric:
            if self.columns_of([name]) or name in self.gappy:
                warn_of_outliers(numbers(table[name]), name, table.index)

    def at_targets(self, table: pd.DataFrame) -> Array:
        return self.checked_matrix(self.code(table), table.index)

    def checked_matrix(self, z: Array, rows: pd.Index) -> Array:
        """x at targets, unless a covariate is nothing like the fitted ones."""
        x = self.matrix_of(z)
        for k, own in enumerate(self.columns, 1):
            absurd = np.abs(x[:, k]) > self.reach + _ABSURD_SDS
            if own == ((own[0][0], NUMERIC),) and k not in self.unidentified and absurd.any():
                refuse_doubtful(
                    f"The targets' {self.variables[own[0][0]]!r} is over {_ABSURD_SDS:.0f} sds "
                    f"beyond its fitted values in {name_rows(absurd, rows)}. Check its "
                    "unit, or set those to NaN."
                )
        return x

    def coefficients(self, standardised: Array) -> Array:
        """Coefficients of x, along the last axis, in the covariates' own units."""
        slopes = standardised[..., 1:] / self.spread
        intercept = standardised[..., :1] - (slopes @ self.centre)[..., None]
        if self.first_cell is not None:  # each cell of that term has its own mean
            term = [j for j, _ in self.first_cell]
            slopes = slopes + intercept * [[j for j, _ in own] == term for own in self.columns]
        return np.concatenate([intercept * (not self.through_origin), slopes], axis=-1)

    @cached_property
    def _expressions(self) -> tuple[Expression, ...]:
        return self.expressions or tuple(("column", name) for name in self.variables)

    def _raw_columns(self, z: Array) -> Array:
        found = np.ones((len(z), len(self.columns)), order="F")
        for k, own in enumerate(self.columns):
            for j, level in own:
                found[:, k] *= z[:, j] if level == NUMERIC else (z[:, j] == level) + 0 * z[:, j]
        return np.ascontiguousarray(found)

    def _require_usable(self, z: Array) -> None:
        used = {j for own in self.columns for j, _ in own}
        for j, (name, known) in enumerate(zip(self.variables, self.levels, strict=True)):
            matters = (j in used or known) and name not in self.gappy
            if matters and len(self.variables) <= _MANY and not np.ptp(z[:, j]):
                raise ValueError(
                    f"Covariate {name!r} is constant, so it is collinear with the intercept. "
                    "Leave it out."
                )
            if j in self.learned and (odd := _odd_among_numbers(known or ())):
                raise ValueError(
                    f"Covariate {name!r} is text, though most of it is numbers. Correct "
                    f"{listing(odd, 3)} or set that to NaN, and convert the column to numbers."
                )
            most = min(MAX_COLUMNS if j in used else len(z), len(z) // 2)
            if (j in used or j in self.learned) and known and len(known) > most:
                raise ValueError(
                    f"Covariate {name!r} is text with {len(known)} categories, too many to "
                    "dummy-code. Convert it to numbers, merge its rare ones, or make it a group: "
                    f"(1|{name})."
                )


def sorted_sample(z: Array) -> Array:
    """Each column's values in order, without its gaps, and evenly thinned if there are many."""
    last = np.maximum((~np.isnan(z)).sum(axis=0) - 1, 0)
    rows = np.linspace(0, last, min(len(z), _SAMPLE)).round().astype(int)
    return np.take_along_axis(np.sort(z, axis=0), rows, axis=0)


def _odd_among_numbers(levels: tuple[str, ...]) -> list[str]:
    """If many levels are mostly numbers, and not just codes of digits: those that are not."""
    numeric = [level for level in levels if re.fullmatch(r"[-+]?[\d., ]+", level)]
    if len(levels) <= _FEW_LEVELS or 2 * len(numeric) <= len(levels):
        return []
    return sorted(set(levels) - set(numeric)) or [own for own in levels if not own.isdecimal()]


def _levels(table: pd.DataFrame, variable: Variable) -> tuple[str, ...] | None:
    if variable.kind == "number":
        return None
    column = table[variable.name]
    if (found := levels_of(column)) is not None:
        screen_spellings(column)
        return found
    return levels_of(column.astype("category")) if variable.kind == "class" else None
