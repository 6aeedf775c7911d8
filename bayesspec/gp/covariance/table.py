"""The Matérn correlation by table look-up, a few nanoseconds a value and good to 1e-8.

The argument is x = 4 nu (lag / range)^2. Each octave of x is cut into equal cells, so the bits
of x name its cell, and each cell holds a polynomial for the correlation minus one. The look-ups
are inlined: a call between kernels would round by the order in which they were cached.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.runtime.arrays import Array, inlined

_LOWEST, _HIGHEST = -48, 14  # octaves
_CELL_BITS = 3
_TERMS = 6
_SHIFT = 52 - _CELL_BITS
_FIRST = (1023 + _LOWEST) << _CELL_BITS
_CELLS = (_HIGHEST - _LOWEST) << _CELL_BITS
_NODES = np.exp(np.arange(-38.0, 5.5, 0.18))


def tabulate(function: Callable[[Array], Array]) -> Array:
    """Shape (..., cells, terms), for a smooth function of x that may add leading axes.

    The two end cells stand for all x beyond them, and are the caller's to set.
    """
    bits = (np.arange(_CELLS + 1, dtype=np.int64) + _FIRST) << _SHIFT
    edges = bits.view(np.float64)
    t = (1 - np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2
    x = edges[:-1, None] + np.diff(edges)[:, None] * t
    return function(x) @ np.linalg.inv(np.vander(t, increasing=True)).T


@cache
def _gaussians() -> Array:
    """Shape (nodes, cells * terms). The two end cells hold the limits: 0 below, -1 above."""
    table = tabulate(lambda x: np.expm1(-x / (4 * _NODES[:, None, None])))
    table[:, [0, -1]] = 0
    table[:, -1, 0] = -1
    return table.reshape(len(_NODES), -1)


def correlation_table(nu: float, derivative: bool = False) -> Array:
    """Shape (cells, terms). With `derivative`, (2, cells, terms): also d/d nu at fixed x."""
    weights = np.empty((3, len(_NODES)))
    mixture_weights(_NODES, float(nu), 1.0, weights)
    if derivative:
        return (weights[:2] @ _gaussians()).reshape(2, _CELLS, _TERMS)
    return (weights[0] @ _gaussians()).reshape(_CELLS, _TERMS)


def mixed_table(shares: Array, nus: Array, rates: Array) -> Array:
    """For a mixture of Matérns, whose arguments are `rates` times the table's."""
    weights, total = np.empty((3, len(_NODES))), np.zeros(len(_NODES))
    for share, nu, rate in zip(shares, nus, rates, strict=True):
        mixture_weights(_NODES, float(nu), float(rate), weights)
        total += share * weights[0]
    return (total @ _gaussians()).reshape(_CELLS, _TERMS)


@inlined
def locate(x: float) -> tuple[np.uint64, float]:
    """The cell of x, and its position in that cell from 0 to 1."""
    bits = np.float64(x).view(np.int64)
    cell = min(max(int(bits >> _SHIFT) - _FIRST, 0), _CELLS - 1)
    return np.uint64(cell), (bits & ((1 << _SHIFT) - 1)) * (1.0 / (1 << _SHIFT))


@inlined
def value_at(table: Array, cell: np.uint64, t: float) -> float:
    total = table[cell, _TERMS - 1]
    for k in range(_TERMS - 2, -1, -1):
        total = total * t + table[cell, k]
    return total


@inlined
def log_slope_at(table: Array, cell: np.uint64, t: float) -> float:
    """The derivative of `value_at` in log x."""
    total = (_TERMS - 1) * table[cell, _TERMS - 1]
    for k in range(_TERMS - 2, 0, -1):
        total = total * t + k * table[cell, k]
    per_octave = 1 << _CELL_BITS
    return total * (per_octave + (np.int64(cell) & (per_octave - 1)) + t)
