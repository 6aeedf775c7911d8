"""Penalised smooths, as columns whose coefficients are independent normals.

Of one argument it is a natural cubic spline, and of two a thin-plate spline (Wood 2017, chapter 5):

    f(a) = line + sum_j w_j r(|a - knot_j|),   r(d) = d^3 or d^2 log d,

with w orthogonal to the lines at the knots, and the penalty w'Rw for R = r(|knot_i - knot_j|). With
a period it is a Fourier series, in which harmonic j has the penalty j^4. The columns are taken
times the inverse root of the penalty, less their regression on the line, and scaled so that f has a
mean square of one over the rows. So the block's sd is the typical size of the curve's bends.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from bayesspec.data.design import Design
from bayesspec.data.formula.terms import Term
from bayesspec.data.partition import split
from bayesspec.models.field.inputs import Inputs
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_KNOTS, _KNOTS_OF_TWO = (16, 24), 40  # of one argument: the least and the most, as the rows grow
_SAMPLE = 50_000  # rows, from which the columns are centred and scaled
_NEGLIGIBLE = 1e-12  # an eigenvalue of the penalty, over the largest


@record("smooth")
class Smooth:
    term: Term
    prior_sd: float  # the mean of the exponential prior on its sd
    units: Array  # (2, arguments): each one's centre and spread
    knots: Array  # in those units. With a period, the harmonics.
    weights: Array  # from the `_functions` to the columns of one curve
    curves: int = 1  # one for each level, if `by` is a class

    @classmethod
    def of(cls, term: Term, design: Design, z: Array, unit: float) -> "Smooth":
        """`unit` is the size of the variation that there is to explain."""
        given = z[:, list(term.variables)]
        given = given[np.lexsort(given.T)][:: len(z) // _SAMPLE + 1]
        distinct, lines = np.unique(given, axis=0), 1 if term.period else 1 + given.shape[1]
        if len(distinct) <= lines or not np.ptp(distinct, axis=0).all():
            raise ValueError(f"{term.label} has too few distinct values. Use a line, or C().")
        units = np.array([given.mean(axis=0), given.std(axis=0)])
        usual = (
            int(np.clip(1.5 * np.cbrt(len(z)), *_KNOTS)) if given.shape[1] == 1 else _KNOTS_OF_TWO
        )
        count = min(term.size or usual, len(distinct))
        if term.period:
            knots = np.arange(1.0, count // 2 + 1)[:, None]
            root = np.diag(np.tile(knots[:, 0], 2) ** -2.0)
        else:
            knots = _spread_over((distinct - units[0]) / units[1], count)
            root = _inverse_root_of_penalty(knots)
        line, functions = np.hsplit(_functions(term, units, knots, given), [lines])
        weights = np.vstack([-np.linalg.lstsq(line, functions @ root)[0], root])
        weights /= np.linalg.norm(np.hstack([line, functions]) @ weights) / np.sqrt(len(given))
        if term.by is None:
            return cls(term, unit, units, knots, weights)
        if (levels := design.levels[term.by]) is not None:
            return cls(term, unit, units, knots, weights, len(levels))
        return cls(term, unit / float(np.sqrt(np.mean(z[:, term.by] ** 2))), units, knots, weights)

    @property
    def size(self) -> int:
        return self.curves * self.weights.shape[1]

    @property
    def label(self) -> str:
        return self.term.label

    def columns(self, x: Array, inputs: Inputs) -> Array:
        z, term = inputs.z, self.term
        assert z is not None
        found = _functions(term, self.units, self.knots, z[:, list(term.variables)]) @ self.weights
        if term.by is None:
            return found
        by = z[:, [term.by]] if self.curves == 1 else z[:, [term.by]] == np.arange(self.curves)
        return (by[:, :, None] * found[:, None, :]).reshape(len(z), self.size)


def _functions(term: Term, units: Array, knots: Array, arguments: Array) -> Array:
    """Those that have no penalty, and then the others."""
    one = np.ones(len(arguments))
    if term.period:
        angles = 2 * np.pi * (arguments % term.period / term.period) @ knots.T
        return np.column_stack([one, np.cos(angles), np.sin(angles)])
    standard = (arguments - units[0]) / units[1]
    return np.column_stack([one, standard, _radial(standard, knots)])


def _radial(points: Array, knots: Array) -> Array:
    distance = cdist(points, knots)
    return distance**3 if knots.shape[1] == 1 else xlogy(distance**2, distance)


def _spread_over(distinct: Array, count: int) -> Array:
    """Knots. On a line they crowd towards the ends, where a natural spline is stiffest."""
    if count == len(distinct):
        return distinct
    if distinct.shape[1] == 1:
        return np.quantile(distinct, (1 - np.cos(np.linspace(0, np.pi, count))) / 2, axis=0)
    return np.array([distinct[cell].mean(axis=0) for cell in split(distinct, count)])


def _inverse_root_of_penalty(knots: Array) -> Array:
    allowed = null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    values, vectors = np.linalg.eigh(allowed.T @ _radial(knots, knots) @ allowed)
    kept = values > _NEGLIGIBLE * values.max()
    root = allowed @ vectors[:, kept] / np.sqrt(values[kept])
    return root * np.sign(np.linspace(1, 2, len(knots)) ** 9 @ root)  # as any library would give
