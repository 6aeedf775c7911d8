"""What goes with values that are not Gaussian: trials or exposure, and detection limits."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.censoring import inclusive, marks_of, read_marks, sides_of, with_limits
from bayesspec.data.copies import group_numbers
from bayesspec.data.missing import RowNames, name_rows, warn_of_outliers
from bayesspec.data.tables import as_names, numbers, require_columns
from bayesspec.data.targets import has_column
from bayesspec.families.base import Family, Rows
from bayesspec.families.choice import FAMILIES, Request
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.records import record

_FEW_TIES, _MOST_TIES = 20, 0.8  # a number, and a share of the repeats
_WHOLE = 1e-9  # the relative error that arithmetic may leave in a count


@record("response")
class Response:
    family_name: str
    size_name: Any  # of the column of trials or exposure, if there is one
    censored_name: Any
    size: Array  # this and the next have an entry for each row, as in `Rows`
    side: Array

    @property
    def family(self) -> type[Family]:
        return FAMILIES[self.family_name]

    @property
    def is_gaussian(self) -> bool:
        """Whether the values are only censored."""
        return self.family_name == "gaussian"

    @property
    def link(self) -> str:
        return self.family.link.name

    @property
    def request(self) -> Request:
        return Request(self.family, self.size_name, self.censored_name)

    def at(self, rows: Array) -> "Response":
        names = self.family_name, self.size_name, self.censored_name
        return Response(*names, self.size[rows], self.side[rows])

    def describe(self) -> str:
        words = [] if self.is_gaussian else [f"{self.family_name} with the {self.link} link"]
        censored = f"{np.count_nonzero(self.side):,} censored"
        return ", ".join(words if self.censored_name is None else [*words, censored])

    def target_columns(self, new: Any) -> tuple[Any, ...]:
        """That of the trials or the exposure, which the targets in `new` must have."""
        if self.size_name is None:
            return ()
        if not has_column(new, self.size_name):
            each = "probabilities" if self.family.size_name == "trials" else "rates"
            raise ValueError(
                f"The targets need {self.size_name!r}, their {self.family.size_name}. For {each}, "
                "make it 1 and give noise=False."
            )
        return (self.size_name,)

    def true_copies(self, copies: Array, place: Array, y: Array) -> Array:
        """Counts, zeros and limits tie by chance. They are copies only if many tie, and most do.

        Successes tie so readily that all must.
        """
        may_tie = (self.side != 0) | self.family.discrete | (self.family.has_zeros & (y == 0))
        telling = (self.side == 0) & (y != 0)
        ties = (copies & telling).sum()
        differences = group_numbers(place, y).max() - place.max()
        share = 1 if self.link == "logit" else _MOST_TIES
        if ties >= max(_FEW_TIES, share * (ties + differences)):
            return copies
        return copies & ~may_tie

    def warn_of_outliers(self, y: Array, name: Any, rows: pd.Index | RowNames) -> None:
        """On the link's scale, unless the family expects them."""
        if self.link == "log":
            rate = y / self.size
            warn_of_outliers(y, name, rows, np.log(rate + np.median(rate[rate > 0])))


def response_columns(request: Request | None) -> tuple[Any, ...]:
    given = {} if request is None else {request.family.size_name: request.size}
    given["censored"] = None if request is None else request.censored
    for argument, name in given.items():
        if not isinstance(name, Hashable) or isinstance(name, bool | float):
            raise TypeError(f"{argument} must be the name of a column.")
    return as_names([name for name in given.values() if name is not None])


def with_responses(table: pd.DataFrame, value: Any, request: Request | None) -> pd.DataFrame:
    """With whole counts, `inclusive` limits, and a gap where nothing could be observed."""
    if request is None:
        return table
    family, size_name, censored_name = request
    require_columns(table, [value, *response_columns(request)])
    if value in (size_name, censored_name):
        raise ValueError(f"{value!r} is the value, so trials, exposure or censored cannot name it.")
    table, y = table.copy(deep=False), read_values(family, table[value])
    if size_name is not None:
        y = without_unexposed(y, numbers(table[size_name]), family, table.index)
    table[value] = y
    if censored_name is not None:
        marks = read_marks(table[censored_name])
        y = with_limits(table[value], sides_of(marks)).to_numpy()
        table[value] = inclusive(y, marks, family.discrete)
        table[censored_name] = marks_of(sides_of(marks))
    return table


def read_values(family: type[Family], column: pd.Series) -> Array:
    return _whole(numbers(column)) if family.discrete else numbers(column)


def without_unexposed(
    y: Array, size: Array, family: type[Family], rows: pd.Index | RowNames
) -> Array:
    """A zero out of no trials, or no exposure, says nothing."""
    if (impossible := (size == 0) & (y > 0)).any():
        raise ValueError(
            f"The {family.size_name} in {name_rows(impossible, rows)} is 0, but the value is not. "
            "Correct them, or drop them."
        )
    if (empty := (size == 0) & (y == 0)).any():
        warn(f"There is no {family.size_name} in {name_rows(empty, rows)}, which add nothing.")
    return np.where(empty, np.nan, y)


def _whole(counts: Array) -> Array:
    nearest = np.round(counts) + 0.0
    return np.where(np.isclose(counts, nearest, _WHOLE, _WHOLE), nearest, counts)


def read_response(
    request: Request, table: pd.DataFrame, y: Array, value: Any, rows: pd.Index | RowNames
) -> Response:
    """From complete rows, whose values are `y`."""
    family, size_name, censored_name = request
    size = read_sizes(family, table, size_name, rows)
    side = np.zeros(len(y), dtype=np.int8)
    if censored_name is not None:
        side = sides_of(read_marks(table[censored_name]))
    response = Response(family.name, size_name, censored_name, size, side)
    require_possible(family, Rows.of(y, size), value, rows)
    _require_contrast(response, y, value)
    return response


def read_sizes(
    family: type[Family], table: pd.DataFrame, name: Any, rows: pd.Index | RowNames
) -> Array:
    """The trials or the exposure, which are ones without a `name`."""
    if name is None:
        return np.ones(len(table))
    size, wanted = numbers(table[name]), "zero or more"
    bad = size < 0
    if family.size_name == "trials":
        size, wanted = _whole(size), "whole numbers from zero"
        bad |= size % 1 > 0
    if bad.any():
        raise ValueError(
            f"The {family.size_name} in {name!r} must be {wanted}, but {name_rows(bad, rows)} "
            f"{'have' if bad.sum() > 1 else 'has'} {size[bad][0]:g}. Correct them, or drop them."
        )
    return size


def require_possible(
    family: type[Family], found: Rows, value: Any, rows: pd.Index | RowNames
) -> None:
    for words, bad in family.objections(found).items():
        if (bad := bad & ~np.isnan(found.y)).any():
            raise ValueError(
                f"family={family.name!r} cannot take {value!r} in {name_rows(bad, rows)}, such as "
                f"{found.y[bad][0]:g}: those values are {words}."
            )


def _require_contrast(response: Response, y: Array, value: Any) -> None:
    if response.side.all():
        raise ValueError(
            f"Every value of {value!r} is censored, so nothing fixes their mean or their spread. "
            f"Check that {response.censored_name!r} marks only the values that are limits."
        )
    if response.link == "logit" and (not y.any() or (y == response.size).all()):
        raise ValueError(
            f"{value!r} has a single class: every trial is a {'success' if y.any() else 'failure'}."
            " A fit needs some of each."
        )
    if response.family.has_zeros and not y.any():
        raise ValueError(f"Every value of {value!r} is zero. There is no variation to model.")
