"""A Kalman filter and its adjoint for two series on one timeline.

The state is a damped oscillator, its scaled velocity, and an autoregression. The oscillator is the
general second-order Markov process. At damping 1 it is a Matérn with nu = 3/2, far above that an
Ornstein-Uhlenbeck process, and below it a noisy cycle. Its paths are differentiable, which keeps
the likelihood smooth in the delay.

Small matrices are tuples, which stay in registers. A transition [[a, b, 0], [-b, d, 0], [0, 0, e]]
is (a, b, d, e), and a symmetric matrix is its entries 00, 01, 02, 11, 12 and 22.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, bare_kernel, inlined, kernel

Vector = tuple[float, float, float]
Transition = tuple[float, float, float, float]
Symmetric = tuple[float, float, float, float, float, float]

# What `run_adjoint` finds for each reading. With K the readings' covariance: the diagonal of K^-1,
# the variance of the smoothed oscillator, and then derivatives of the log-likelihood.
DIAGONAL, VARIANCE, BY_NOISE, BY_LEVEL, BY_SPEED, BY_DAMPING, BY_STEP, BY_OWN_STEP = range(8)
BY_VARIANCE, BY_OWN_VARIANCE, FOUND = range(8, 11)  # "own" is of the autoregression


class Gains(NamedTuple):
    """A row for each reading."""

    transition: Array  # (n, 4) from the reading before
    by_damping: Array  # (n, 3) the derivatives of that transition's a, b and d
    covariance: Array  # (n + 1, 6) at the start, and after each reading
    gain: Array  # (n, 3)
    precision: Array  # of its innovation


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


@bare_kernel
def _vector(rows: Array, t: int) -> Vector:
    return rows[t, 0], rows[t, 1], rows[t, 2]


@bare_kernel
def _symmetric(rows: Array, t: int) -> Symmetric:
    return rows[t, 0], rows[t, 1], rows[t, 2], rows[t, 3], rows[t, 4], rows[t, 5]


@kernel
def _dot(x: Vector, y: Vector) -> float:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@kernel
def _times(s: Symmetric, x: Vector) -> Vector:
    return _dot((s[0], s[1], s[2]), x), _dot((s[1], s[3], s[4]), x), _dot((s[2], s[4], s[5]), x)


@kernel
def _plus_diagonal(s: Symmetric, first: float, last: float) -> Symmetric:
    """`first` is added for both of the oscillator's states."""
    return s[0] + first, s[1], s[2], s[3] + first, s[4], s[5] + last


@kernel
def _updated(s: Symmetric, z: Vector, square: float, x: Vector, sign: float) -> Symmetric:
    """s + square z z' + sign (z x' + x z')."""
    y0, y1, y2 = (
        square / 2 * z[0] + sign * x[0],
        square / 2 * z[1] + sign * x[1],
        square / 2 * z[2] + sign * x[2],
    )
    return (
        s[0] + 2 * z[0] * y0,
        s[1] + z[0] * y1 + z[1] * y0,
        s[2] + z[0] * y2 + z[2] * y0,
        s[3] + 2 * z[1] * y1,
        s[4] + z[1] * y2 + z[2] * y1,
        s[5] + 2 * z[2] * y2,
    )


@kernel
def _sandwich(transition: Transition, s: Symmetric) -> Symmetric:
    """T s T'. For T' s T, give it minus b."""
    a, b, d, e = transition
    p, q = a * s[0] + b * s[1], a * s[1] + b * s[3]
    r, t = d * s[1] - b * s[0], d * s[3] - b * s[1]
    return (
        a * p + b * q,
        d * q - b * p,
        e * (a * s[2] + b * s[4]),
        d * t - b * r,
        e * (d * s[4] - b * s[2]),
        e * e * s[5],
    )


@kernel
def steps_between(time: Array, first_scale: float, own_scale: float) -> Array:
    """The gaps before sorted times, over each time scale. Nothing survives the first."""
    steps = np.full((len(time), 2), 1e15)
    for t in range(1, len(time)):
        gap = time[t] - time[t - 1]
        steps[t, 0], steps[t, 1] = gap / first_scale, gap / own_scale
    return steps


@kernel
def run_gains(
    steps: Array, damping: float, variances: tuple[float, float], loadings: Array, noise: Array
) -> Gains:
    """`variances` are the oscillator's and the autoregression's. Infinite noise hides a reading."""
    n = len(noise)
    g = Gains(
        np.empty((n, 4)), np.empty((n, 3)), np.zeros((n + 1, 6)), np.empty((n, 3)), np.empty(n)
    )
    state = _symmetric(g.covariance, 0)
    for t in range(n):
        u, z = steps[t, 0], _vector(loadings, t)
        even, odd, bent = _waves(u, damping)
        by_even, by_odd = u * (damping * odd - even), 2 * damping * bent - u * odd
        transition = even + damping * odd, odd, even - damping * odd, np.exp(-steps[t, 1])
        apart = odd + damping * by_odd
        slopes = by_even + apart, by_odd, by_even - apart

        state = _sandwich(transition, _plus_diagonal(state, -variances[0], -variances[1]))
        state = _plus_diagonal(state, variances[0], variances[1])
        row = _times(state, z)
        g.precision[t] = precision = 1 / (_dot(row, z) + noise[t])
        state = _updated(state, row, -precision, row, 0.0)
        for i in range(3):
            g.gain[t, i], g.by_damping[t, i] = row[i] * precision, slopes[i]
        for i in range(4):
            g.transition[t, i] = transition[i]
        for i in range(6):
            g.covariance[t + 1, i] = state[i]
    return g


@inlined
def _combine(out: Array, x: Vector, first: Array, second: Array, third: Array) -> None:
    """A loop that writes to more arrays than one is not vectorised."""
    for c in range(len(out)):
        out[c] = x[0] * first[c] + x[1] * second[c] + x[2] * third[c]


@bare_kernel
def run_means(g: Gains, loadings: Array, first: int, columns: Array, means: Array) -> None:
    """Filter the `columns`, a row for each reading from the `first`, in place to innovations.

    `means`, shape (rows + 1, 3, columns), has the states' before the first, and gets the others.
    """
    for i in range(len(columns)):
        t, before, after, innovation = first + i, means[i], means[i + 1], columns[i]
        (a, b, d), e = _vector(g.transition, t), g.transition[t, 3]
        z, gain, level, speed, own = (
            _vector(loadings, t),
            _vector(g.gain, t),
            before[0],
            before[1],
            before[2],
        )
        seen = z[0] * a - z[1] * b, z[0] * b + z[1] * d, z[2] * e
        for c in range(len(innovation)):
            innovation[c] -= seen[0] * level[c] + seen[1] * speed[c] + seen[2] * own[c]
        _combine(after[0], (a, b, gain[0]), level, speed, innovation)
        _combine(after[1], (-b, d, gain[1]), level, speed, innovation)
        _combine(after[2], (e, 0.0, gain[2]), own, own, innovation)


class Backward(NamedTuple):
    """The smoother's state, in Durbin and Koopman's r and N."""

    r: Array  # (2, 3, columns) at even and at odd readings
    matrices: Array  # (2, 6): N, and r r' - N


@bare_kernel
def run_adjoint(
    g: Gains,
    damping: float,
    variances: tuple[float, float],
    loadings: Array,
    first: int,
    innovations: Array,
    means: Array,
    state: Backward,
    found: Array,
    smoothed: Array,
) -> None:
    """Move the `state` back over the rows that `run_means` gave, and fill theirs in `found`.

    The `innovations` become K^-1 times the columns. If `smoothed` has rows, they get the
    oscillator for each column.
    """
    N, W = _symmetric(state.matrices, 0), _symmetric(state.matrices, 1)
    for i in range(len(innovations) - 1, -1, -1):
        t, u = first + i, innovations[i]
        (a, b, d), e = _vector(g.transition, t), g.transition[t, 3]
        z, gain, after = _vector(loadings, t), _vector(g.gain, t), _symmetric(g.covariance, t + 1)
        r, next_r, precision = state.r[t % 2], state.r[1 - t % 2], g.precision[t]
        r0, r1, r2 = r[0], r[1], r[2]
        for c in range(len(u)):
            u[c] = precision * u[c] - gain[0] * r0[c] - gain[1] * r1[c] - gain[2] * r2[c]
        with_level = after[0], after[1], after[2]
        if len(smoothed):
            for c in range(len(u)):
                smoothed[i, c] = means[i + 1, 0, c] + _dot(with_level, (r0[c], r1[c], r2[c]))

        # Sums over the columns: of u times u, r and the means, and of the new r times the means.
        uu = ur0 = ur1 = ur2 = u_level = u_speed = x00 = x01 = x10 = x11 = x22 = 0.0
        for c in range(len(u)):
            v, level, speed = u[c], means[i, 0, c], means[i, 1, c]
            uu, ur0, ur1, ur2 = uu + v * v, ur0 + v * r0[c], ur1 + v * r1[c], ur2 + v * r2[c]
            u_level, u_speed = u_level + v * means[i + 1, 0, c], u_speed + v * means[i + 1, 1, c]
            new0, new1 = r0[c] + z[0] * v, r1[c] + z[1] * v
            x00, x01 = x00 + new0 * level, x01 + new0 * speed
            x10, x11 = x10 + new1 * level, x11 + new1 * speed
            x22 += (r2[c] + z[2] * v) * means[i, 2, c]
        _combine(next_r[0], (a, -b, a * z[0] - b * z[1]), r0, r1, u)
        _combine(next_r[1], (b, d, b * z[0] + d * z[1]), r0, r1, u)
        _combine(next_r[2], (e, 0.0, e * z[2]), r2, r2, u)

        row = _times(N, gain)
        diagonal, pull = precision + _dot(gain, row), (ur0 + row[0], ur1 + row[1], ur2 + row[2])
        moved = _times(after, pull)
        found[t, DIAGONAL], found[t, BY_NOISE] = diagonal, (uu - diagonal) / 2
        found[t, VARIANCE] = after[0] - _dot(with_level, _times(N, with_level))
        found[t, BY_LEVEL] = u_level + moved[0] - gain[0]
        found[t, BY_SPEED] = u_speed + moved[1] - gain[1]
        N, W = _updated(N, z, diagonal, row, -1.0), _updated(W, z, uu - diagonal, pull, 1.0)

        # The derivative in T is x + W T P, where P is the earlier covariance less the prior's.
        p = _plus_diagonal(_symmetric(g.covariance, t), -variances[0], -variances[1])
        y0 = _times(W, (a * p[0] + b * p[1], d * p[1] - b * p[0], e * p[2]))
        y1 = _times(W, (a * p[1] + b * p[3], d * p[3] - b * p[1], e * p[4]))
        y2 = _times(W, (a * p[2] + b * p[4], d * p[4] - b * p[2], e * p[5]))
        x00, x10, x01, x11, x22 = x00 + y0[0], x10 + y0[1], x01 + y1[0], x11 + y1[1], x22 + y2[2]
        found[t, BY_DAMPING] = _dot((x00, x01 - x10, x11), _vector(g.by_damping, t))
        found[t, BY_STEP] = d * (x01 - x10) - b * x00 - (b + 2 * damping * d) * x11
        found[t, BY_OWN_STEP] = -e * x22
        N, back = _sandwich((a, -b, d, e), N), _sandwich((a, -b, d, e), W)
        found[t, BY_VARIANCE] = (W[0] + W[3] - back[0] - back[3]) / 2
        found[t, BY_OWN_VARIANCE], W = (W[5] - back[5]) / 2, back
    for k in range(6):
        state.matrices[0, k], state.matrices[1, k] = N[k], W[k]
