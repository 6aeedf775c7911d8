"""The curvature adjustment of Ribatet, Cooley and Davison (2012)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesspec.inference.density import LogDensity
from bayesspec.inference.mode import matrix_power
from bayesspec.runtime.arrays import Array

_WEAK = 0.1  # of the prior's curvature, which keeps a shift finite where the data say nothing
_FURTHEST = 3.0  # a step or a shift, in posterior sds
_SCORING_STEPS = 3


class Exact(NamedTuple):
    """Of the exact likelihood at a point."""

    score: Array
    information: Array


def exact_near_its_mode(
    exact: Callable[[Array], Exact],
    log_prior: LogDensity,
    prior_curvature: Array,
    added: Array,
    start: Array,
) -> Exact:
    """By Fisher scoring, with `added` information. The score is extrapolated to the `start`."""
    point, prior = start, matrix_power(prior_curvature, 1)
    for left in reversed(range(_SCORING_STEPS)):
        score, information = exact(point)
        information = information + added
        step = matrix_power(information + prior, -1) @ (score + log_prior(point)[1])
        distance = abs(float(step @ (information + prior) @ step)) ** 0.5
        if distance < 1 or not left:
            break
        point = point + step / max(distance / _FURTHEST, 1)
    return Exact(score + information @ (point - start), information)


def towards_exact(
    curvature: Array, prior_curvature: Array, score: Array, exact: Exact
) -> tuple[Array, Array]:
    """For a likelihood with this curvature H and this score g: what to add to J, and a shift d.

    Evaluated at m + d + C (x - m), the likelihood then has the exact one's information, and to
    first order its score C'(g - H d) at m is the exact one.
    """
    prior = matrix_power(prior_curvature, 1)
    total = curvature + prior
    excess = total @ matrix_power(exact.information + prior, -1) @ total - total
    matrix = adjustment_matrix(curvature, curvature + excess, prior, may_narrow=True)
    wanted = np.linalg.solve(matrix.T, exact.score)
    shift = matrix_power(curvature + _WEAK * prior, -1) @ (score - wanted)
    return excess, shift / max(abs(float(shift @ curvature @ shift)) ** 0.5 / _FURTHEST, 1)


def adjustment_matrix(
    curvature: Array, score_covariance: Array, prior_curvature: Array, may_narrow: bool = False
) -> Array:
    """C with C' H C = H J^-1 H, for the likelihood's curvature H and its score's covariance J.

    The prior's curvature is added to both. That changes nothing where the data are informative,
    and makes C the identity where H is singular. Of all solutions this is the one that is
    symmetric in the metric of H, which does not depend on the order or the scale of the
    parameters. It narrows the posterior only if it `may_narrow`, and then by at most half.
    """
    prior = matrix_power(prior_curvature, 1)
    root, inverse_root = (matrix_power(curvature + prior, power) for power in (0.5, -0.5))
    inflation, axes = np.linalg.eigh(inverse_root @ (score_covariance + prior) @ inverse_root)
    return (
        inverse_root
        @ (axes / np.sqrt(np.maximum(inflation, 0.25 if may_narrow else 1)))
        @ axes.T
        @ root
    )
