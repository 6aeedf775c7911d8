"""What a formula asks for, before any data have been read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
        return self.class_columns - {self.variables[j].name for term in self.fixed for j in term}

    def with_lines(self, columns: Sequence[Any]) -> "Formula":
        """With a fixed term for each."""
        variables, fixed = list(self.variables), list(self.fixed)
        for column in columns:
            if column not in [own.name for own in variables]:
                variables.append(Variable(column, ("column", column)))
            term = ([own.name for own in variables].index(column),)
            fixed += [] if term in fixed else [term]
        return replace(self, variables=tuple(variables), fixed=tuple(fixed))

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
