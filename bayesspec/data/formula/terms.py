"""What a formula asks for, before any data have been read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from bayesspec.data.formula.expressions import Expression, columns_in
from bayesspec.data.tables import as_names, require_columns
from bayesspec.runtime.records import record


class Variable(NamedTuple):
    """A column, or arithmetic on columns."""

    name: Any
    expression: Expression
    kind: str | None = None  # "number" or "class", unless the column's type decides


@record("term", eq=True)
class Term:
    """A smooth or a group effect. Variables are given by their numbers."""

    kind: str  # "smooth" or "group"
    label: str  # as in a summary
    variables: tuple[int, ...]  # a smooth's arguments, or the classes that form the groups
    by: int | None = None  # what it multiplies
    centred: bool = False  # whether that is first centred, as a slope is beside an intercept
    size: int | None = None  # of a smooth's basis
    period: float | None = None


@dataclass(frozen=True)
class Formula:
    """The right side. It iterates over the columns that it needs, like a list of covariates."""

    variables: tuple[Variable, ...] = ()
    fixed: tuple[tuple[int, ...], ...] = ()  # each is a product of variables
    intercept: bool = True
    terms: tuple[Term, ...] = ()
    offsets: tuple[int, ...] = ()
    fields: tuple[Any, ...] = ()  # the names of the variables whose coefficients vary
    text: str = ""  # none, for a plain list of covariates
    learned: tuple[int, ...] = ()  # the variables of a learned mean
    gappy: tuple[Any, ...] = ()  # the columns that only it uses, which may have gaps

    @classmethod
    def of(cls, covariates: Any) -> "Formula":
        if isinstance(covariates, Formula):
            return covariates
        variables = tuple(Variable(name, ("column", name)) for name in as_names(covariates))
        return cls(variables, tuple((j,) for j in range(len(variables))))

    def __iter__(self) -> Iterator[Any]:
        return iter(dict.fromkeys(c for own in self.variables for c in columns_in(own.expression)))

    @property
    def class_columns(self) -> set[Any]:
        """Those that are used as classes alone, so that no number in them is a quantity."""
        others = (own for own in self.variables if own.kind != "class")
        return set(self) - {column for own in others for column in columns_in(own.expression)}

    @property
    def groupings(self) -> set[Any]:
        """Those that only form groups."""
        others = (*chain(*self.fixed), *self.learned)
        return self.class_columns - {self.variables[j].name for j in others}

    def with_lines(self, columns: Sequence[Any]) -> "Formula":
        """With a fixed term for each."""
        found, numbers = self._with_columns(columns)
        fixed = tuple(dict.fromkeys([*self.fixed, *((j,) for j in numbers)]))
        return replace(found, fixed=fixed, gappy=tuple(c for c in self.gappy if c not in columns))

    def with_learned(self, columns: Sequence[Any]) -> "Formula":
        """With a learned mean of these columns or, if there are none, of those in its terms."""
        used, offsets = set(self), {c for j in self.offsets for c in self._columns_in(j)}
        columns = columns or [name for name in self if name not in self.groupings | offsets]
        found, numbers = self._with_columns(columns)
        return replace(found, learned=numbers, gappy=tuple(c for c in columns if c not in used))

    def _columns_in(self, variable: int) -> list[Any]:
        return columns_in(self.variables[variable].expression)

    def _with_columns(self, columns: Sequence[Any]) -> tuple["Formula", tuple[int, ...]]:
        """With a variable for each, and their numbers."""
        names, columns = [own.name for own in self.variables], list(dict.fromkeys(columns))
        added = [Variable(name, ("column", name)) for name in columns if name not in names]
        names += [own.name for own in added]
        return replace(self, variables=(*self.variables, *added)), tuple(map(names.index, columns))

    def require_columns(self, table: pd.DataFrame) -> None:
        for variable in self.variables if self.text else ():
            try:
                require_columns(table, columns_in(variable.expression))
            except ValueError as error:
                raise ValueError(f"In {variable.name} of {self.text!r}: {error}") from None

    def require_fixed(self) -> None:
        if self.terms or self.fields or self.offsets or not self.intercept:
            raise ValueError(
                f"This model takes fixed terms and an intercept alone, not all of {self.text!r}. "
                "For smooths, groups, field(), offset() or 0 +, use MaternField."
            )
