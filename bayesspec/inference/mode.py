"""The maximum of a log density, with a check that it really is one."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayesspec.inference.density import LogDensity, whitened
from bayesspec.runtime.arrays import Array

_REACH = 30.0  # how far a coordinate may move from its start
_STEP = 1e-4
_ROUNDS = 6
_TIGHT, _CONVERGED = 2e-5, 1e-2  # squared distance from the maximum, in standard deviations
FLATTEST = 1e-2  # the least curvature believed: a standard deviation of 10


@dataclass(frozen=True)
class Mode:
    point: Array
    curvature: Array  # minus the Hessian, made positive definite
    converged: bool

    @property
    def root(self) -> Array:
        """The symmetric square root of the Laplace covariance."""
        return matrix_power(self.curvature, -0.5)


def matrix_power(matrix: Array, power: float, floor: float = FLATTEST) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are first made at least `floor`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), floor) ** power) @ vectors.T


def curvature_at(log_density: LogDensity, x: Array) -> Array:
    """Minus the Hessian, by central differences of the gradient."""
    rows = [log_density(x - step)[1] - log_density(x + step)[1] for step in _STEP * np.eye(len(x))]
    matrix = np.nan_to_num(np.reshape(rows, (len(x), len(x))), posinf=0, neginf=0) / (2 * _STEP)
    return (matrix + matrix.T) / 2


def optimise(
    log_density: LogDensity, starts: list[Array], rough: bool = False, reach: float = _REACH
) -> Array:
    """The highest point that L-BFGS reaches from any of the starts, or if `rough` comes near."""
    return optimise_all(log_density, starts, rough, reach)[0]


def optimise_all(
    log_density: LogDensity, starts: list[Array], rough: bool = False, reach: float = _REACH
) -> list[Array]:
    """The point reached from each start, the highest first."""
    runs = [_lbfgs(log_density, start, reach, 0.1 if rough else 1e-3) for start in starts]
    runs.sort(key=lambda found: -found[0])
    if not np.isfinite(runs[0][0]):
        raise ValueError(
            "The model gives the data no probability at its starting values. Check that the "
            "priors and the fixed parameters suit the data's units, and that no sites repeat if "
            "the nugget is fixed at zero."
        )
    return [x for _, x in runs]


def polish(log_density: LogDensity, x: Array) -> Mode:
    """Climb on from near the maximum, and find whether it was reached.

    A Hessian costs two gradients a parameter, so each one whitens a whole run of L-BFGS.
    """
    tight = _TIGHT * len(x)
    for rounds in range(_ROUNDS, -1, -1):
        raw = curvature_at(log_density, x)
        root = matrix_power(raw, -0.5)
        slope = root @ log_density(x)[1]
        distance = slope @ slope
        if not rounds or not distance > tight:
            break
        z = _lbfgs(whitened(log_density, x, root), np.zeros(len(x)), np.inf)[1]
        x = x + root @ z
        if z @ z < tight:
            break
    if distance <= tight:  # a last Newton step, too short to change the curvature
        x = x + root @ slope
    is_maximum = np.linalg.eigvalsh(raw).min(initial=0) > -FLATTEST
    return Mode(x, matrix_power(raw, 1), bool(distance < _CONVERGED and is_maximum))


def _lbfgs(
    log_density: LogDensity, start: Array, reach: float = _REACH, slope_left: float = 1e-3
) -> tuple[float, Array]:
    first, slope = log_density(start)
    if not np.isfinite(first) or not np.isfinite(slope).all():
        return -np.inf, start
    if not len(start):
        return first, start
    scale = max(float(np.linalg.norm(slope)), 1.0)  # so that the first step has length one

    def loss(x: Array) -> tuple[float, Array]:
        value, gradient = log_density(x)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            return 1.0, np.zeros(len(x))  # worse than the start, so the line search backs off
        return (first - value) / scale, -gradient / scale

    result = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([start - reach, start + reach]),
        options={"maxiter": 300, "maxcor": 30, "ftol": 1e-13, "gtol": slope_left / scale},
    )
    return first - result.fun * scale, result.x
