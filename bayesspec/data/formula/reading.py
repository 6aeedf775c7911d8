"""A constructor's `value` and `covariates` as one formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bayesspec.data.formula.parsing import parse
from bayesspec.data.formula.terms import Formula
from bayesspec.data.tables import in_pandas


def read_formula(
    data: Any, value: Any, covariates: Sequence[Any], transform: str | None
) -> tuple[Any, str | None, Formula]:
    """The response, its transform and the right side. A column's own name is no formula."""
    if not isinstance(value, str) or "~" not in value or value in _names_in(data):
        return value, transform, Formula.of(covariates)
    response, written, formula = parse(value)
    if response is None:
        raise ValueError(f"{value!r} needs the response on the left of its ~.")
    if written and transform not in (None, written):
        raise ValueError(f"{value!r} takes the {written} already. Leave transform out.")
    return response, written or transform, with_covariates(formula, covariates)


def with_covariates(formula: Formula, covariates: Sequence[Any]) -> Formula:
    """Each that the formula does not use itself is a further fixed term."""
    used = set(formula)
    return formula.with_lines([name for name in covariates if name not in used])


def _names_in(data: Any) -> list[Any]:
    if isinstance(data := in_pandas(data), xr.DataArray):
        return [data.name]
    return list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))
