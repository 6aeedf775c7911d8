"""The covariance less the sill at a list of lags, and its gradient in the parameters.

A part's Matérns are a mixture of Gaussians. It is summed at geometrically spaced squared lags, and
a cubic in the squared lag joins those, so the cost hardly depends on how many Matérns there are.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.models.field.space_time.parameters import (
    FIRST_TERM,
    INTERACTION,
    POWER,
    RATE,
    TERM_WIDTH,
    Structure,
)
from bayesspec.runtime.arrays import Array, inlined, kernel

_BELOW, _ABOVE = 8.0, 10.0  # how far the nodes go past the squared distances, in logs


class Variogram(NamedTuple):
    """Kernels take these as a plain tuple. Equal time lags cost least if they are adjacent."""

    structure: Array
    squares: Array  # (lags, 3) as a `metric` weights them, or without directions (lags, 1)
    lags: Array  # (lags,) time lags
    nodes: Array  # squared distances, which serve as the Gaussians' v too
    gaussians: Array  # (2, 2 nodes - 1) values and log slopes, by the number of nodes from v

    @classmethod
    def at(cls, squares: Array, lags: Array, structure: Structure, step: float) -> "Variogram":
        """`step` is that of the nodes, in logs. The relative error is about step^4 / 300."""
        low, high = np.log([squares[squares[:, 0] > 0, 0].min(), squares[:, 0].max()])
        nodes = np.exp(np.arange(low - _BELOW, high + _ABOVE, step))
        x = np.exp(step * np.arange(1 - len(nodes), len(nodes))) / 4
        gaussians = np.array([np.expm1(-x), -x * np.exp(-np.minimum(x, 200))])
        squares = np.ascontiguousarray(squares[:, : 3 if structure.directed else 1])
        return cls(structure.as_array(), squares, lags, nodes, gaussians)


class _Profiles(NamedTuple):
    """Each part in space."""

    sill: Array  # (parts,)
    at_nodes: Array  # (parts, 2, nodes) the covariance less the sill, and its slope in log x
    weights: Array  # (parts, terms, 3, nodes) as from `mixture_weights`


@inlined
def part_rows(theta: Array, structure: Array) -> Array:
    """A view with a row for each part."""
    return theta[int(structure[2]) : -1].reshape(int(structure[0]), -1)


@inlined
def _squared_distances(theta: Array, squares: Array) -> Array:
    out = squares[:, 0].copy()
    if squares.shape[1] > 1:
        m = metric(theta[0], theta[1])
        for n in range(len(out)):
            out[n] = m[0] * squares[n, 0] + m[1] * squares[n, 1] + m[2] * squares[n, 2]
    return out


@kernel
def profiles(theta: Array, lag_list: tuple[Array, ...]) -> _Profiles:
    structure, _, _, nodes, gaussians = lag_list
    size, rows = len(nodes), part_rows(theta, structure)
    terms = (rows.shape[1] - FIRST_TERM) // TERM_WIDTH
    total, at_nodes = np.zeros(len(rows)), np.zeros((len(rows), 2, size))
    weights = np.empty((len(rows), terms, 3, size))
    for p in range(len(rows)):
        mixture = np.zeros(size)
        for k in range(terms):
            first = FIRST_TERM + k * TERM_WIDTH
            sill, length, nu = rows[p, first], rows[p, first + 1], rows[p, first + 2]
            mixture_weights(nodes, nu, 4 * nu / length**2, weights[p, k])
            total[p] += sill
            for j in range(size):
                mixture[j] += sill * weights[p, k, 0, j]
        for kind in range(2):
            sums = at_nodes[p, kind]
            for j in range(size):
                weight, shifted = mixture[j], gaussians[kind, size - 1 - j :]
                if weight != 0:
                    for i in range(size):
                        sums[i] += weight * shifted[i]
    return _Profiles(total, at_nodes, weights)


@inlined
def _in_time(row: Array, decay: float, lag: float) -> tuple[float, float, float, float, float]:
    """What the lag adds to a squared distance and multiplies it by; log psi; and the slopes of
    the first or of log psi in the rate, and of log psi in the power."""
    rate = row[RATE]
    if decay == 0 or rate * lag == 0:
        return (rate * lag) ** 2, 1.0, 0.0, 2 * rate * lag**2, 0.0
    log_lag = np.log(rate * lag)
    grown = np.exp(row[POWER] * log_lag)
    log_psi, share = np.log1p(grown), grown / (1 + grown)
    shrinkage = np.exp(-row[INTERACTION] * log_psi)
    return 0.0, shrinkage, log_psi, share * row[POWER] / rate, share * log_lag


@inlined
def _cell(nodes: Array, per_log: float, x: float) -> tuple[int, float]:
    """The node below x, and the position from it to the next. Beyond the ends that is 0 or 1."""
    place = np.log(x / nodes[0]) * per_log if x > nodes[0] else 0.0
    i = int(min(place, len(nodes) - 2))
    return i, min(max((x - nodes[i]) / (nodes[i + 1] - nodes[i]), 0.0), 1.0)


@inlined
def _hermite(t: float, ratio: float) -> tuple[float, float, float, float]:
    """The weights of the values at a cell's two ends, and of the log slopes there."""
    far = t * t * (3 - 2 * t)
    return 1 - far, far, t * (1 - t) ** 2 * (ratio - 1), t * t * (t - 1) * (1 - 1 / ratio)


@kernel
def variogram(theta: Array, parts: _Profiles, lag_list: tuple[Array, ...], rows_out: int) -> Array:
    """The sum over the parts in one row or, with a row for each, the parts by themselves."""
    structure, features, lags, nodes, _ = lag_list
    found, ratio, decay = np.zeros((rows_out, len(lags))), nodes[1] / nodes[0], structure[1]
    per_log, rows = 1 / np.log(ratio), part_rows(theta, structure)
    squares = _squared_distances(theta, features)
    for p in range(len(parts.sill)):
        sill, f, row, lag = parts.sill[p], parts.at_nodes[p], rows[p], -1.0
        added, shrinkage, fall, out = 0.0, 1.0, 0.0, found[p % rows_out]
        for n in range(len(lags)):
            if lags[n] != lag:
                lag = lags[n]
                added, shrinkage, log_psi, _, _ = _in_time(row, decay, lag)
                fall = np.expm1(-decay * log_psi) if log_psi else 0.0
            x = squares[n] * shrinkage + added
            i, t = _cell(nodes, per_log, x)
            a, b, c, d = _hermite(t, ratio)
            a *= min(x / nodes[0], 1.0)
            value = a * f[0, i] + b * f[0, i + 1] + c * f[1, i] + d * f[1, i + 1]
            out[n] += value + fall * (sill + value)
    return found


@kernel
def variogram_gradient(
    theta: Array, parts: _Profiles, cotangents: Array, lag_list: tuple[Array, ...]
) -> Array:
    """From a gradient in `variogram` to one in `theta`."""
    structure, features, lags, nodes, gaussians = lag_list
    gradient, ratio, decay = np.zeros(len(theta)), nodes[1] / nodes[0], structure[1]
    rows, outs = part_rows(theta, structure), part_rows(gradient, structure)
    per_log, directed = 1 / np.log(ratio), features.shape[1] > 1
    squares, by_squares = _squared_distances(theta, features), np.zeros(len(lags))
    for p in range(len(parts.sill)):
        sill, f, row, out, lag = parts.sill[p], parts.at_nodes[p], rows[p], outs[p], -1.0
        by_nodes, by_sill, cotangent = np.zeros(f.shape), 0.0, cotangents[p % len(cotangents)]
        added, shrinkage, log_psi, by_rate, by_power, amplitude = 0.0, 1.0, 0.0, 0.0, 0.0, 1.0
        for n in range(len(lags)):
            if lags[n] != lag:
                lag = lags[n]
                added, shrinkage, log_psi, by_rate, by_power = _in_time(row, decay, lag)
                amplitude = np.exp(-decay * log_psi) if log_psi else 1.0
            x, weight = squares[n] * shrinkage + added, cotangent[n] * amplitude
            i, t = _cell(nodes, per_log, x)
            a, b, c, d = _hermite(t, ratio)
            a *= min(x / nodes[0], 1.0)
            by_nodes[0, i] += weight * a
            by_nodes[0, i + 1] += weight * b
            by_nodes[1, i] += weight * c
            by_nodes[1, i + 1] += weight * d
            if directed:
                by_squares[n] += weight * shrinkage * _slope(f, nodes, i, t, x)
            if row[RATE] * lag == 0:
                continue
            by_x = weight * _slope(f, nodes, i, t, x)
            if decay == 0:
                out[RATE] += by_x * by_rate
                continue
            value = a * f[0, i] + b * f[0, i + 1] + c * f[1, i] + d * f[1, i + 1]
            by_log_psi = -decay * weight * (sill + value) - row[INTERACTION] * by_x * x
            out[RATE] += by_log_psi * by_rate
            out[POWER] += by_log_psi * by_power
            out[INTERACTION] -= by_x * x * log_psi
            by_sill += weight - cotangent[n]
        _add_term_gradients(row, parts.weights[p], by_nodes, by_sill, gaussians, out)
    if directed:
        m = metric(theta[0], theta[1])
        for n in range(len(lags)):
            for k in range(3):
                gradient[0] += by_squares[n] * features[n, k] * m[3 + k]
                gradient[1] += by_squares[n] * features[n, k] * m[6 + k]
    return gradient


@inlined
def _slope(f: Array, nodes: Array, i: int, t: float, x: float) -> float:
    """Of the interpolant, in x."""
    if x < nodes[0]:
        return f[0, 0] / nodes[0]
    if x > nodes[-1]:
        return 0.0
    rise = 6 * t * (1 - t) * (f[0, i + 1] - f[0, i]) / (nodes[i + 1] - nodes[i])
    left, right = f[1, i] / nodes[i], f[1, i + 1] / nodes[i + 1]
    return rise + (1 - t) * (1 - 3 * t) * left + t * (3 * t - 2) * right


@inlined
def _add_term_gradients(
    row: Array, weights: Array, by_nodes: Array, by_sill: float, gaussians: Array, out: Array
) -> None:
    size = by_nodes.shape[1]
    by_mixture = np.zeros(size)
    for kind in range(2):
        for j in range(size):
            shifted, total = gaussians[kind, size - 1 - j :], 0.0
            for i in range(size):
                total += by_nodes[kind, i] * shifted[i]
            by_mixture[j] += total
    for k in range(len(weights)):
        first = FIRST_TERM + k * TERM_WIDTH
        sill, length, nu = row[first], row[first + 1], row[first + 2]
        plain = by_nu = by_log_rate = 0.0
        for j in range(size):
            plain += by_mixture[j] * weights[k, 0, j]
            by_nu += by_mixture[j] * weights[k, 1, j]
            by_log_rate += by_mixture[j] * weights[k, 2, j]
        out[first] = plain + by_sill
        out[first + 1] = -2 * sill * by_log_rate / length
        out[first + 2] = sill * (by_nu + by_log_rate / nu)
