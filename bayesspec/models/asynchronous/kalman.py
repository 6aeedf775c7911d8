"""A Kalman filter and its adjoint for two series on one timeline.

The state is a damped oscillator, its scaled velocity, and an autoregression. The oscillator is the
general second-order Markov process. At damping 1 it is a Matérn with nu = 3/2, far above that an
Ornstein-Uhlenbeck process, and below it a noisy cycle. Its paths are differentiable, which keeps
the likelihood smooth in the delay.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, inlined, kernel


class Gains(NamedTuple):
    """An entry for each reading of a segment."""

    transition: Array  # (n, 3, 3) from the reading before
    by_damping: Array  # (n, 2, 2) that transition's derivative
    covariance: Array  # (n + 1, 3, 3) before the segment, and after each reading
    gain: Array  # (n, 3)
    precision: Array  # of its innovation


class Adjoint(NamedTuple):
    """With K the readings' covariance and z the columns; then the log-likelihood's derivatives."""

    solved: Array  # K^-1 z
    precision: Array  # the diagonal of K^-1
    smoothed: Array  # the oscillator, for each column
    variance: Array  # of the smoothed oscillator
    by_loading: Array  # (n, 2) on the oscillator and on its velocity
    by_steps: Array  # (n, 2) in each step of the oscillator and of the autoregression
    by_variances: Array  # (3,)
    by_damping: float


@inlined
def _waves(u: float, damping: float) -> tuple[float, float, float]:
    """exp(-damping u) times: cosh(k u), sinh(k u) / k, and the derivative of that in k^2."""
    square = damping * damping - 1
    z = square * u * u
    if abs(z) < 1e-2:
        fade = np.exp(-damping * u)
        return (
            fade * (1 + z / 2 * (1 + z / 12 * (1 + z / 30 * (1 + z / 56)))),
            fade * u * (1 + z / 6 * (1 + z / 20 * (1 + z / 42 * (1 + z / 72)))),
            fade * u**3 / 6 * (1 + z / 10 * (1 + z / 28 * (1 + z / 54))),
        )
    k = np.sqrt(abs(square))
    if square > 0:
        slow, fast = np.exp(-u / (damping + k)), np.exp(-u * (damping + k))
        even, odd = (slow + fast) / 2, (slow - fast) / (2 * k)
    else:
        fade = np.exp(-damping * u)
        even, odd = fade * np.cos(k * u), fade * np.sin(k * u) / k
    return even, odd, (u * even - odd) / (2 * square)


@inlined
def _sandwich(transition: Array, t: int, transposed: bool, matrix: Array, work: Array) -> None:
    """`matrix` becomes T matrix T', or T' matrix T. `work` keeps the product on the left."""
    for i in range(3):
        for j in range(3):
            work[i, j] = 0.0
            for k in range(3):
                work[i, j] += (transition[t, k, i] if transposed else transition[t, i, k]) * matrix[
                    k, j
                ]
    for i in range(3):
        for j in range(i + 1):
            total = 0.0
            for k in range(3):
                total += work[i, k] * (transition[t, k, j] if transposed else transition[t, j, k])
            matrix[i, j] = matrix[j, i] = total


@kernel
def run_gains(
    steps: Array, damping: float, variances: Array, loadings: Array, noise: Array, start: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """`steps` are the gaps over the two time scales. A reading of infinite noise is left out."""
    n = len(noise)
    transition, slopes, covariance = (
        np.zeros((n, 3, 3)),
        np.zeros((n, 2, 2)),
        np.empty((n + 1, 3, 3)),
    )
    gain, precision = np.empty((n, 3)), np.empty(n)
    state, work, row = start.copy(), np.empty((3, 3)), np.empty(3)
    covariance[0] = start
    for t in range(n):
        z = loadings[t, 0], loadings[t, 1], loadings[t, 2]
        u = steps[t, 0]
        even, odd, bent = _waves(u, damping)
        by_even, by_odd = u * (damping * odd - even), 2 * damping * bent - u * odd
        transition[t, 0, 0], transition[t, 1, 1] = even + damping * odd, even - damping * odd
        transition[t, 0, 1], transition[t, 1, 0], transition[t, 2, 2] = (
            odd,
            -odd,
            np.exp(-steps[t, 1]),
        )
        slopes[t, 0, 0] = by_even + odd + damping * by_odd
        slopes[t, 1, 1] = by_even - odd - damping * by_odd
        slopes[t, 0, 1], slopes[t, 1, 0] = by_odd, -by_odd
        for i in range(3):
            state[i, i] -= variances[i]
        _sandwich(transition, t, False, state, work)
        for i in range(3):
            state[i, i] += variances[i]
        for i in range(3):
            row[i] = state[i, 0] * z[0] + state[i, 1] * z[1] + state[i, 2] * z[2]
        precision[t] = 1 / (row[0] * z[0] + row[1] * z[1] + row[2] * z[2] + noise[t])
        for i in range(3):
            gain[t, i] = row[i] * precision[t]
            for j in range(3):
                state[i, j] -= gain[t, i] * row[j]
                covariance[t + 1, i, j] = state[i, j]
    return transition, slopes, covariance, gain, precision


@kernel
def run_means(
    transition: Array, gain: Array, loadings: Array, columns: Array, start: Array
) -> tuple[Array, Array]:
    """The innovations, and the states' means before the segment and after each reading."""
    innovations, means = np.empty(columns.shape), np.empty((len(columns) + 1, 3, columns.shape[1]))
    means[0] = start
    for t in range(len(columns)):
        a, b, c = transition[t, 0, 0], transition[t, 0, 1], transition[t, 1, 0]
        d, e = transition[t, 1, 1], transition[t, 2, 2]
        z = loadings[t, 0], loadings[t, 1], loadings[t, 2]
        gains = gain[t, 0], gain[t, 1], gain[t, 2]
        for j in range(columns.shape[1]):
            level = a * means[t, 0, j] + b * means[t, 1, j]
            speed, own = c * means[t, 0, j] + d * means[t, 1, j], e * means[t, 2, j]
            innovations[t, j] = innovation = (
                columns[t, j] - z[0] * level - z[1] * speed - z[2] * own
            )
            means[t + 1, 0, j] = level + gains[0] * innovation
            means[t + 1, 1, j] = speed + gains[1] * innovation
            means[t + 1, 2, j] = own + gains[2] * innovation
    return innovations, means


@kernel
def run_adjoint(
    gains: tuple[Array, ...],
    damping: float,
    variances: Array,
    loadings: Array,
    innovations: Array,
    means: Array,
    r: Array,
    N: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array, float]:
    """The smoother's backward recursion in Durbin and Koopman's r and N.

    It moves both from the end of the segment to its start.
    """
    (transition, slopes, covariance, gain, precision), (n, width) = gains, innovations.shape
    solved, smoothed = np.empty((n, width)), np.empty((n, width))
    diagonal, variance, by_loading = np.empty(n), np.empty(n), np.empty((n, 2))
    by_steps, by_variances, by_damping = np.zeros((n, 2)), np.zeros(3), 0.0
    row, z = np.empty(3), np.empty(3)
    outer, by_transition, work = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    for t in range(n - 1, -1, -1):
        total, spread = precision[t], covariance[t + 1, 0, 0]
        first, second = -gain[t, 0], -gain[t, 1]
        for i in range(3):
            z[i] = loadings[t, i]
            row[i] = N[i, 0] * gain[t, 0] + N[i, 1] * gain[t, 1] + N[i, 2] * gain[t, 2]
            total += gain[t, i] * row[i]
            first += covariance[t + 1, 0, i] * row[i]
            second += covariance[t + 1, 1, i] * row[i]
            for j in range(3):
                spread -= covariance[t + 1, 0, i] * N[i, j] * covariance[t + 1, 0, j]
        for c in range(width):
            u, level, speed = (
                innovations[t, c] * precision[t],
                means[t + 1, 0, c],
                means[t + 1, 1, c],
            )
            for i in range(3):
                u -= gain[t, i] * r[i, c]
                level += covariance[t + 1, 0, i] * r[i, c]
                speed += covariance[t + 1, 1, i] * r[i, c]
            solved[t, c], smoothed[t, c] = u, level
            first += u * level
            second += u * speed
            for i in range(3):
                r[i, c] += z[i] * u
        diagonal[t], variance[t], by_loading[t, 0], by_loading[t, 1] = total, spread, first, second
        for i in range(3):
            for j in range(3):
                N[i, j] += total * z[i] * z[j] - z[i] * row[j] - row[i] * z[j]
        for i in range(3):
            for j in range(3):
                square, cross = -N[i, j], 0.0
                for c in range(width):
                    square += r[i, c] * r[j, c]
                    cross += r[i, c] * means[t, j, c]
                outer[i, j], by_transition[i, j] = square, cross
            by_variances[i] += outer[i, i] / 2
        _sandwich(transition, t, True, outer, work)  # `work` is now the transpose of (r r' - N) T
        for i in range(3):
            by_variances[i] -= outer[i, i] / 2
            for j in range(3):
                by_transition[i, j] -= work[j, i] * variances[j]
                for k in range(3):
                    by_transition[i, j] += work[k, i] * covariance[t, k, j]
        for j in range(2):
            by_steps[t, 0] += by_transition[0, j] * transition[t, 1, j]
            by_steps[t, 0] -= by_transition[1, j] * (
                transition[t, 0, j] + 2 * damping * transition[t, 1, j]
            )
            by_damping += (
                by_transition[0, j] * slopes[t, 0, j] + by_transition[1, j] * slopes[t, 1, j]
            )
        by_steps[t, 1] = -by_transition[2, 2] * transition[t, 2, 2]
        _sandwich(transition, t, True, N, work)
        for c in range(width):
            level, speed = r[0, c], r[1, c]
            r[0, c] = transition[t, 0, 0] * level + transition[t, 1, 0] * speed
            r[1, c] = transition[t, 0, 1] * level + transition[t, 1, 1] * speed
            r[2, c] *= transition[t, 2, 2]
    return solved, diagonal, smoothed, variance, by_loading, by_steps, by_variances, by_damping


def steps_between(time: Array, scales: Array) -> Array:
    """The gaps before sorted times, over each time scale. Nothing survives the first."""
    steps = np.diff(time, prepend=time[0])[:, None] / scales
    steps[0] = 1e15
    return steps
