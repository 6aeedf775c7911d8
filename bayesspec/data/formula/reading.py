"""A constructor's `value` and `covariates` as one formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bayesspec.data.formula.parsing import parse
from bayesspec.data.formula.terms import Formula
from bayesspec.data.tables import in_pandas
from bayesspec.runtime.messages import require_choice

MEANS = ("linear", "learned")


def read_formula(
    data: Any, value: Any, covariates: Sequence[Any], transform: str | None, mean: str = "linear"
) -> tuple[Any, str | None, Formula]:
    """The response, its transform and the right side. A column's own name is no formula."""
    if not isinstance(value, str) or "~" not in value or value in _names_in(data):
        return value, transform, with_covariates(Formula(), covariates, mean)
    response, written, formula = parse(value)
    if response is None:
        raise ValueError(f"{value!r} needs the response on the left of its ~.")
    if written and transform not in (None, written):
        raise ValueError(f"{value!r} takes the {written} already. Leave transform out.")
    return response, written or transform, with_covariates(formula, covariates, mean)


def with_covariates(formula: Formula, covariates: Sequence[Any], mean: str = "linear") -> Formula:
    """Each that the formula does not use itself is a further fixed term, or else is learned."""
    require_choice("mean", mean, MEANS)
    used = set(formula)
    others = [name for name in covariates if name not in used]
    return formula.with_learned(others) if mean == "learned" else formula.with_lines(others)


def _names_in(data: Any) -> list[Any]:
    if isinstance(data := in_pandas(data), xr.DataArray):
        return [data.name]
    return list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))
