"""Columns of a design matrix that the data cannot tell apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesspec.data.design import Design
from bayesspec.data.formula.coding import NUMERIC
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

_COLLINEAR = 1e-7
_INVOLVED = 1e-5  # a column's weight in a dependence
# Numeric columns are many from the first count, or from the second if each has few rows.
_MANY, _SEVERAL, _FEW_ROWS = 100, 20, 5


def require_full_rank(matrix: Array, names: Sequence[str]) -> None:
    """Name the first column that the columns before it already span."""
    r = np.linalg.qr(matrix, mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(r)) <= _COLLINEAR * np.linalg.norm(r, axis=0))
    if len(dependent):
        j = int(dependent[0])
        weights = np.linalg.solve(r[:j, :j], r[:j, j])
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > _INVOLVED).tolist()]
        raise ValueError(
            f"Covariate {names[j]!r} is collinear with {listing(others or names[:1])}. Leave one "
            "of them out."
        )


def spanned_columns(x: Array) -> Array:
    """Whether the columns before each one span it. They must have a scale of about one."""
    lengths = np.abs(np.diag(np.linalg.qr(x, mode="r")))
    return np.pad(lengths, (0, x.shape[1] - len(lengths))) < 1e-6 * np.sqrt(len(x))


def with_proper_priors(design: Design, x: Array) -> Design:
    """For the columns of any dependence, and for all the numeric ones if they are many."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(x, mode="r"))
    null = axes[np.count_nonzero(sizes > _COLLINEAR * sizes[0]) :]
    involved = np.linalg.norm(null, axis=0) > _INVOLVED
    numeric = np.array([False, *(own[0][1] == NUMERIC for own in design.columns)])
    many = numeric.sum() > (_SEVERAL if len(x) < _FEW_ROWS * numeric.sum() else _MANY)
    penalised = np.flatnonzero((involved | (numeric & many))[1:]) + 1
    involved[0] = np.linalg.norm(design.coefficients(null)[:, 0]) > _INVOLVED
    return replace(
        design,
        penalised=tuple(penalised.tolist()),
        unidentified=tuple(np.flatnonzero(involved).tolist()),
    )


def with_flat_priors(design: Design, x: Array) -> Design:
    """For a published procedure."""
    if design.unidentified:
        require_full_rank(x, design.names)
    return replace(design, penalised=())
