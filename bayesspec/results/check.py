"""The outcome of a posterior predictive check."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.results.error_plots import Errors, plot_errors
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.turns import in_turn

SIGNIFICANCE = 0.01
NO_MISFIT = "No misfit found by the checks."
_WORST = 5
_WORST_TITLE = "The worst rows, with their errors in sds"


@dataclass(frozen=True)
class Finding:
    """With much data every model is rejected, so a misfit must also be large enough to matter."""

    name: str
    statistic: float
    p_value: float
    matters: bool
    advice: str

    @property
    def misfit(self) -> bool:
        return bool(self.matters and self.p_value < SIGNIFICANCE)


@in_turn
@dataclass(frozen=True, repr=False)
class Check:
    """What `Fit.check` returns. Print it to read it.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
    >>> check = fit.check()
    >>> check.ok, check.messages
    (True, ())
    """

    _findings: tuple[Finding, ...]
    _worst: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    _errors: Callable[[], Mapping[str, Errors]] = field(default=dict, compare=False)  # by variable

    @property
    def ok(self) -> bool:
        """Whether no misfit is both significant and large."""
        return not self.messages

    @property
    def messages(self) -> tuple[str, ...]:
        """Each misfit in plain words, with what to try."""
        return tuple(finding.advice.strip() for finding in self._findings if finding.misfit)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each aspect checked: `statistic`, `p_value` and `misfit`."""
        return pd.DataFrame(
            [(float(f.statistic), float(f.p_value), f.misfit) for f in self._findings],
            index=[f.name for f in self._findings],
            columns=["statistic", "p_value", "misfit"],
        )

    @property
    def worst(self) -> pd.DataFrame:
        """The five rows that the model explains least: where each is, and its `error` in sds."""
        return self._worst.copy()

    def plot(self) -> Array:
        """Leave-one-out predictions: against the values, their coverage, and a map of their errors.

        Large data are shown by a sample.

        Returns
        -------
        numpy.ndarray
            The three axes of a new figure, with a row of them for each of several variables.

        Examples
        --------
        >>> against, coverage, errors = check.plot()
        """
        if not (errors := self._errors()):
            raise ValueError("This picture is for fits of places. Print the check to read it.")
        return plot_errors(errors)

    def _verdict(self) -> tuple[str, ...]:
        return self.messages or (NO_MISFIT,)

    def __repr__(self) -> str:
        lines = [self.table.to_string(float_format="{:.3g}".format), *self._verdict()]
        if len(self._worst):
            lines += ["", _WORST_TITLE, self._worst.to_string(float_format="{:.6g}".format)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [self.table.to_html(float_format="{:.3g}".format)]
        parts += [f"<p>{html.escape(line)}</p>" for line in self._verdict()]
        if len(self._worst):
            parts += [f"<p>{_WORST_TITLE}</p>", self._worst.to_html(float_format="{:.6g}".format)]
        return f"<div>{''.join(parts)}</div>"


def joined_checks(checks: Mapping[str, Check], separator: str) -> Check:
    """Those of a model's parts, by their names."""
    findings = (
        replace(own, name=part + separator + own.name, advice=f"In the {part}: {own.advice}")
        for part, check in checks.items()
        for own in check._findings
    )
    worst = pd.concat({part: check.worst for part, check in checks.items()}, names=["part"])
    worst = worst.iloc[worst_of(worst["error"].to_numpy())]
    return Check(tuple(findings), worst, partial(_joined_errors, checks))


def _joined_errors(checks: Mapping[str, Check]) -> dict[str, Errors]:
    return {
        f"{name}: {part}": own
        for part, check in checks.items()
        for name, own in check._errors().items()
    }


def worst_of(errors: Array) -> Array:
    """The positions of the largest errors, the largest first."""
    return np.argsort(-np.nan_to_num(np.abs(errors)), kind="stable")[:_WORST]


def worst_table(columns: dict[Any, Any], errors: Array, index: Any = None) -> pd.DataFrame:
    """For `Check.worst`. A column of the user's that is named "error" gives way."""
    table = pd.DataFrame({name: pd.Series(values).array for name, values in columns.items()}, index)
    return table.rename(columns={"error": "error_given"}).assign(error=np.round(errors, 2))


def row_labels(rows: Array | None, labels: Array | None, chosen: Array) -> pd.Index | None:
    """The user's own, for `chosen` observations whose positions in the table are `rows`."""
    if rows is None:
        return None
    return pd.Index(rows[chosen] if labels is None else labels[rows[chosen]], name="row")
