"""A model's data as the user gave them, from which a study builds it again on other data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.censoring import censor, marks_of, read_marks, sides_of
from bayesspec.data.copies import group_numbers, occasions
from bayesspec.data.design import Design
from bayesspec.data.geometry import Frame
from bayesspec.data.levels import labels
from bayesspec.data.missing import table_without_codes
from bayesspec.data.responses import with_responses
from bayesspec.data.tables import as_table, number_matrix, require_columns
from bayesspec.data.times import TimeAxis
from bayesspec.gp.covariance.spec import DEFAULT_COVARIANCE, is_auto
from bayesspec.models.form import Draw
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import silenced

Arguments = dict[str, Any]
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def snapshot(**arguments: Any) -> Arguments:
    """A constructor's arguments, safe from the user's later changes to them."""
    if "data" in arguments:
        arguments["data"] = as_table(arguments["data"]).copy(deep=not _COPY_ON_WRITE)
    return {k: v.copy() if isinstance(v, dict | list) else v for k, v in arguments.items()}


@dataclass(frozen=True)
class Source(ABC):
    """It pickles, so that a fold or a replicate can be built and fitted elsewhere."""

    model: Callable[..., Any]
    arguments: Arguments  # of `model`

    def with_truth(self, truth: dict[str, Any]) -> "Source":
        """With these parameters fixed. For "auto", a sill, range or nu is that of one Matérn."""
        changes: Arguments = {"priors": dict(self.arguments.get("priors") or {}) | truth}
        if is_auto(self.arguments.get("covariance")):
            changes["covariance"] = DEFAULT_COVARIANCE
        return replace(self, arguments=self.arguments | changes)

    @abstractmethod
    def observed(self) -> xr.DataArray:
        """Along "site", on the data's scale."""

    @abstractmethod
    def build(self, values: Array) -> Any:
        """The model of other values, in which NaN leaves a site out."""

    def points(self) -> Array:
        raise ValueError("Folds need a table or a grid. Use log_likelihood=True with az.loo.")

    def map_axes(self) -> tuple[tuple[str, ...], bool]:
        """The coordinates of `observed`, across and then up, and whether they are degrees."""
        raise NotImplementedError

    def inseparable(self) -> Array:
        """Numbers from 0, equal for the sites that must share a fold."""
        return np.arange(len(self.points()))

    def groups(self, name: Any) -> Array:
        """Numbers that are equal for the sites with the same level in that column."""
        raise ValueError('groups needs a table. For a grid, use scheme="blocks".')

    def times(self, name: Any) -> Array:
        raise NotImplementedError

    def held_out(self, train: Array, test: Array) -> tuple[Array, Any]:
        """The test sites that a fit to the training ones can predict, and its input for them."""
        raise NotImplementedError


@dataclass(frozen=True)
class TableSource(Source):
    """The argument "data" holds only the rows that count."""

    values: tuple[Any, ...]
    frame: Frame
    design: Design

    @classmethod
    def of(cls, model: type, arguments: Arguments, read: Any, rows: Array | None) -> "TableSource":
        """`read` is what the model made of the table, and `rows` are those that it used, or all."""
        table, values = arguments["data"], read.value
        values = values if isinstance(values, tuple) else (values,)
        with silenced():  # as the model read them
            if len(values) > 1:
                table = table_without_codes(table, values)
            table = table if rows is None else table.iloc[np.sort(rows)]
            if (response := getattr(read, "response", None)) is not None:
                table = with_responses(table, read.value, response.request)
        return cls(model, arguments | {"data": table}, values, read.frame, read.design)

    @property
    def table(self) -> pd.DataFrame:
        return self.arguments["data"]

    def observed(self) -> xr.DataArray:
        others = (self.arguments.get(key) for key in ("time", "station"))
        names = [*self.frame.names, *(name for name in others if name is not None)]
        coords = {str(name): ("site", self.table[name].to_numpy()) for name in names}
        if not isinstance(self.table.index, pd.MultiIndex):
            coords["site"] = ("site", self.table.index.to_numpy())
        found = xr.DataArray(number_matrix(self.table, self.values), coords, ("site", "variable"))
        if len(self.values) == 1:
            return found.squeeze("variable")
        return found.assign_coords(variable=[str(name) for name in self.values])

    def build(self, values: Array) -> Any:
        table, values = self.table.copy(), values.reshape(len(values), -1)
        if (censored := self.arguments.get("censored")) is not None:
            given = number_matrix(table, self.values)[:, 0]
            sides = sides_of(read_marks(table[censored]))
            table[censored] = marks_of(censor(values[:, 0], given, sides)[1])
        table[list(self.values)] = values
        return self.model(**self.arguments | {"data": table[np.isfinite(values).any(axis=1)]})

    def points(self) -> Array:
        return self.frame.points(number_matrix(self.table, self.frame.names))

    def map_axes(self) -> tuple[tuple[str, ...], bool]:
        return tuple(map(str, self.frame.names)), self.frame.lonlat

    def inseparable(self) -> Array:
        """The rows at one place and time, if any of them tie and so may be copies."""
        raw, values = (number_matrix(self.table, own) for own in (self.frame.names, self.values))
        times = None if self.arguments.get("time") is None else self.times(None)
        when = occasions(self.points(), raw, times, values)
        ties = pd.Series(group_numbers(when, *values.T)).duplicated().to_numpy()
        return pd.factorize(np.where(np.isin(when, when[ties]), when, -1 - np.arange(len(when))))[0]

    def groups(self, name: Any) -> Array:
        require_columns(self.table, [name])
        if (found := pd.factorize(labels(self.table[name]), sort=True)[0]).min() < 0:
            raise ValueError(f"{name!r} is missing in {(found < 0).sum()} rows. Give each a group.")
        return found

    def times(self, name: Any) -> Array:
        name = self.arguments.get("time") if name is None else name
        if name is None:
            raise ValueError("Forward folds need time=, the name of a column.")
        require_columns(self.table, [name])
        return TimeAxis.learn(self.table[name]).values(self.table[name])

    def held_out(self, train: Array, test: Array) -> tuple[Array, Any]:
        for level in self.design.code(self.table).T[self.design.fixed_classes]:
            test = test & np.isin(level, level[train])
        return test, self.table[test]

    def with_mean(self, fields: Array) -> Draw:
        """`fields` plus the least-squares mean, on the data's scale; and its coefficients."""
        transform, z = self.arguments["transform"], self.design.code(self.table)
        x, offset = self.design.matrix_of(z), np.reshape(self.design.offset(z), (-1, 1))
        x[:, 0] *= not self.design.through_origin
        y = scales.forward(number_matrix(self.table, self.values), transform, self.values) - offset
        beta = np.array([np.linalg.lstsq(x[~np.isnan(c)], c[~np.isnan(c)])[0] for c in y.T])
        found = scales.backward(x @ beta.T + offset + fields.reshape(y.shape) + 0 * y, transform)
        prefixes = [f"{name}, " for name in self.values] if len(beta) > 1 else [""]
        truth = {
            f"beta[{prefix}{name}]": value
            for prefix, row in zip(prefixes, self.design.coefficients(beta), strict=True)
            for name, value in zip(self.design.names, row, strict=True)
        }
        return (found if len(beta) > 1 else found[:, 0]), truth
