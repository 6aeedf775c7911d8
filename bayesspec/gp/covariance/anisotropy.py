"""Geometric anisotropy as the vector a = log(ratio) * (cos 2 angle, sin 2 angle).

Isotropy is the regular point a = 0, where the angle is undefined. Beyond two dimensions the last
axis is vertical, and a = (log(horizontal range / vertical range), 0).
"""

import numpy as np

from bayesspec.runtime.arrays import Array, kernel


@kernel
def metric(a1: float, a2: float) -> tuple[float, ...]:
    """Weights m with squared distance m . (dx^2 + dy^2, dx^2 - dy^2, 2 dx dy).

    Returns m, then its derivatives in a1, then in a2: nine numbers.
    """
    size = np.sqrt(a1 * a1 + a2 * a2)
    if size < 1e-3:
        cosh = 1 + size * size / 2 * (1 + size * size / 12)
        sinc, bend = 1 + size * size / 6, 1 / 3 + size * size / 30
    else:
        cosh, sinc = np.cosh(size), np.sinh(size) / size
        bend = (cosh - sinc) / (size * size)
    cross = -bend * a1 * a2
    return (
        cosh, -sinc * a1, -sinc * a2,
        sinc * a1, -sinc - bend * a1 * a1, cross,
        sinc * a2, cross, -sinc - bend * a2 * a2,
    )  # fmt: skip


def warp(vector: Array, dimensions: int = 2) -> Array:
    """The symmetric matrix that takes lags to a space where the field is isotropic."""
    a1, a2, out = float(vector[0]), float(vector[1]), np.eye(dimensions)
    if dimensions == 2:
        m = metric(a1 / 2, a2 / 2)
        out[0, 0], out[0, 1], out[1, 0], out[1, 1] = m[0] + m[1], m[2], m[2], m[0] - m[1]
    elif dimensions > 2:
        out *= np.exp(-a1 / 2)
        out[-1, -1] = np.exp(a1 / 2)
    return out


@kernel
def lag_pair(points: Array, i: int, j: int) -> tuple[float, float]:
    """The lag as `metric` sees it: (dx, dy) in the plane, and else (horizontal, vertical)."""
    last = points.shape[1] - 1
    if last < 2:
        return points[i, 0] - points[j, 0], points[i, last] - points[j, last] if last else 0.0
    squared = 0.0
    for d in range(last):
        squared += (points[i, d] - points[j, d]) ** 2
    return np.sqrt(squared), points[i, last] - points[j, last]


def to_vector(ratio: Array, angle: Array) -> Array:
    """Shape (..., 2), from the ratio of the ranges and the long axis's angle in degrees."""
    turn = np.radians(2 * angle)
    return np.stack([np.log(ratio) * np.cos(turn), np.log(ratio) * np.sin(turn)], axis=-1)


def ratio_and_angle(vector: Array, centre: Array) -> tuple[Array, Array]:
    """The inverse of `to_vector`. Angles are unwrapped about that of `centre`, in [0, 180)."""

    def angle(v: Array) -> Array:
        return np.degrees(np.arctan2(v[..., 1], v[..., 0])) / 2 % 180

    middle = angle(centre)
    return np.exp(np.linalg.norm(vector, axis=-1)), middle + (
        angle(vector) - middle + 90
    ) % 180 - 90
