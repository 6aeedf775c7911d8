"""The Kalman recursion (Matsuda 2014, eq. 17) of one block, and its reverse.

Ordinates enter one at a time, so nothing is inverted, and the state's three components and their
covariance stay in registers. The reverse pass is the disturbance smoother: r and (r r' - N) / 2
are the derivatives of the log-likelihood in the state's mean and covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.runtime.arrays import Array, inlined, kernel

DIFFUSE = -1  # as a gap: the ordinate starts its chain, and is conditioned on
ZERO = (0.0,) * 9  # a state: three means, then the upper triangle of their covariance
# A row of the record: the filtered state before an ordinate, its gains, and r and N.
MEAN, COVARIANCE, GAIN, ERROR, PRECISION, R, N, RECORD = 0, 3, 9, 12, 13, 14, 17, 23


@dataclass(frozen=True)
class Chains:
    """A chain of ordinates for each block, and a last one for the mean of each time."""

    first: Array  # (chains + 1,)
    step: Array  # (ordinates,)
    gap: Array  # (ordinates,), steps since the chain's previous ordinate, or since step 0
    loading: Array  # (ordinates, 3)
    values: Array  # (ordinates, k)

    @classmethod
    def of(cls, transform: HaarTransform, steps: Array, diffuse: bool) -> "Chains":
        """`steps` are the surveys' times, from 0. The mean always has a diffuse start."""
        t = transform
        root = np.sqrt(np.bincount(t.survey))[:, None]
        totals = np.column_stack([np.bincount(t.survey, column) for column in t.columns.T])
        first = np.append(t.first, t.first[-1] + len(steps))
        step = np.concatenate([steps[t.when], steps])
        gap = np.diff(step, prepend=0)
        gap[first[:-1]] = step[first[:-1]]
        gap[first[-2]] = DIFFUSE
        if diffuse:
            gap[step == 0] = DIFFUSE
        loading = np.concatenate([t.loading, root * [1.0, 0.0, 0.0]])
        return cls(first, step, gap, loading, np.concatenate([t.values, totals / root]))


@kernel
def longest_chain(first: Array) -> int:
    longest = 0
    for b in range(len(first) - 1):
        longest = max(longest, first[b + 1] - first[b])
    return longest


@kernel
def transition(rho: float, gap: int) -> tuple[float, float, float, float]:
    """rho^gap and the sum of rho^2i for i < gap, each followed by its derivative in rho."""
    f, df, s, ds = 1.0, 0.0, 0.0, 0.0
    g, dg, t, dt = rho, 1.0, 1.0, 0.0
    while gap > 0:
        if gap & 1:
            s, ds = s * g * g + t, ds * g * g + 2 * s * g * dg + dt
            f, df = f * g, df * g + f * dg
        t, dt = t * (1 + g * g), dt * (1 + g * g) + 2 * t * g * dg
        g, dg = g * g, 2 * g * dg
        gap >>= 1
    return f, df, s, ds


@inlined
def predict(state: Any, f: float, q: float) -> Any:
    """The state after it is multiplied by f, and takes a disturbance of variance q."""
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = state
    g = f * f
    return f * a0, f * a1, f * a2, g * p00 + q, g * p01, g * p02, g * p11 + q, g * p12, g * p22 + q


@inlined
def update(state: Any, h0: float, h1: float, h2: float, y: float, nugget: float) -> Any:
    """The state after an ordinate; the gains; and the innovation's variance and scaled square.

    The gains are the Kalman gain, the innovation over its variance, and one over that variance.
    """
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = state
    m0 = p00 * h0 + p01 * h1 + p02 * h2
    m1 = p01 * h0 + p11 * h1 + p12 * h2
    m2 = p02 * h0 + p12 * h1 + p22 * h2
    variance = h0 * m0 + h1 * m1 + h2 * m2 + nugget
    precision, innovation = 1 / variance, y - (h0 * a0 + h1 * a1 + h2 * a2)
    k0, k1, k2, error = m0 * precision, m1 * precision, m2 * precision, innovation * precision
    after = (
        a0 + m0 * error, a1 + m1 * error, a2 + m2 * error,
        p00 - k0 * m0, p01 - k0 * m1, p02 - k0 * m2, p11 - k1 * m1, p12 - k1 * m2, p22 - k2 * m2,
    )  # fmt: skip
    return after, (k0, k1, k2, error, precision), variance, innovation * error


@inlined
def update_adjoint(adjoint: Any, h0: float, h1: float, h2: float, gains: Any) -> Any:
    """The reverse of `update`: r and N before it, and the derivatives in y and the nugget."""
    r0, r1, r2, n00, n01, n02, n11, n12, n22 = adjoint
    k0, k1, k2, error, precision = gains
    m0 = n00 * k0 + n01 * k1 + n02 * k2
    m1 = n01 * k0 + n11 * k1 + n12 * k2
    m2 = n02 * k0 + n12 * k1 + n22 * k2
    u, d = error - (k0 * r0 + k1 * r1 + k2 * r2), precision + k0 * m0 + k1 * m1 + k2 * m2
    w0, w1, w2 = 0.5 * d * h0 - m0, 0.5 * d * h1 - m1, 0.5 * d * h2 - m2
    before = (
        r0 + h0 * u, r1 + h1 * u, r2 + h2 * u,
        n00 + 2 * h0 * w0, n01 + h0 * w1 + h1 * w0, n02 + h0 * w2 + h2 * w0,
        n11 + 2 * h1 * w1, n12 + h1 * w2 + h2 * w1, n22 + 2 * h2 * w2,
    )  # fmt: skip
    return before, -u, 0.5 * (u * u - d)


@inlined
def predict_adjoint(adjoint: Any, state: Any, f: float) -> Any:
    """The reverse of `predict` from `state`: r and N before it, and the derivatives in f and q."""
    r0, r1, r2, n00, n01, n02, n11, n12, n22 = adjoint
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = state
    w0, w1, w2 = r0 * r0 - n00, r1 * r1 - n11, r2 * r2 - n22
    cross = (r0 * r1 - n01) * p01 + (r0 * r2 - n02) * p02 + (r1 * r2 - n12) * p12
    by_f = r0 * a0 + r1 * a1 + r2 * a2 + f * (w0 * p00 + w1 * p11 + w2 * p22 + 2 * cross)
    g = f * f
    before = f * r0, f * r1, f * r2, g * n00, g * n01, g * n02, g * n11, g * n12, g * n22
    return before, by_f, 0.5 * (w0 + w1 + w2)


@inlined
def _start(state: Any, h0: float, h1: float, h2: float, y: float, nugget: float) -> Any:
    """`update` under a flat prior, for the orthogonal loadings of one time."""
    a0, a1, a2, p00, p01, p02, p11, p12, p22 = state
    norm = h0 * h0 + h1 * h1 + h2 * h2
    k0, k1, k2 = h0 / norm, h1 / norm, h2 / norm
    m0, m1, m2 = nugget * k0, nugget * k1, nugget * k2
    after = (
        a0 + k0 * y, a1 + k1 * y, a2 + k2 * y,
        p00 + k0 * m0, p01 + k0 * m1, p02 + k0 * m2, p11 + k1 * m1, p12 + k1 * m2, p22 + k2 * m2,
    )  # fmt: skip
    return after, (k0, k1, k2, 0.0, 0.0)


@kernel
def sweep(
    start: int,
    stop: int,
    gap: Array,
    loading: Array,
    y: Array,
    law: tuple[float, float, float],
    nugget: float,
    record: Array,
    by_y: Array,
) -> tuple[float, float, float, float, float]:
    """A chain's log-likelihood, then its derivatives in the three of `law` and in the nugget.

    `law` is the persistence, the disturbance variance and the initial variance. Fills a row of
    `record` for each ordinate and one more, and writes the derivatives in `y` to `by_y`.
    """
    rho, disturbance, initial = law
    diffuse = stop > start and gap[start] == DIFFUSE
    state = predict(ZERO, 0.0, 0.0 if diffuse else initial)
    value, r = 0.0, record
    for e in range(start, stop + 1):
        for i in range(9):
            r[e - start, MEAN + i] = state[i]
        if e == stop:
            break
        h0, h1, h2 = loading[e, 0], loading[e, 1], loading[e, 2]
        if gap[e] == DIFFUSE:
            state, gains = _start(state, h0, h1, h2, y[e], nugget)
        else:
            f, _, s, _ = transition(rho, gap[e])
            state = predict(state, f, s * disturbance)
            state, gains, variance, square = update(state, h0, h1, h2, y[e], nugget)
            value -= 0.5 * (square + np.log(variance))
        for i in range(5):
            r[e - start, GAIN + i] = gains[i]

    adjoint = ZERO
    by_rho = by_disturbance = by_nugget = 0.0
    for e in range(stop - 1, start - 1, -1):
        j = e - start
        gains = r[j, GAIN], r[j, GAIN + 1], r[j, GAIN + 2], r[j, ERROR], r[j, PRECISION]
        adjoint, by_y[e], part = update_adjoint(
            adjoint, loading[e, 0], loading[e, 1], loading[e, 2], gains
        )
        by_nugget += part
        for i in range(9):
            r[j, R + i] = adjoint[i]
        if gap[e] > 0:
            f, df, s, ds = transition(rho, gap[e])
            state = r[j, 0], r[j, 1], r[j, 2], r[j, 3], r[j, 4], r[j, 5], r[j, 6], r[j, 7], r[j, 8]
            adjoint, by_f, by_q = predict_adjoint(adjoint, state, f)
            by_rho += by_f * df + by_q * disturbance * ds
            by_disturbance += by_q * s
    by_initial = 0.0 if diffuse else predict_adjoint(adjoint, ZERO, 0.0)[2]
    return value, by_rho, by_disturbance, by_initial, by_nugget


@kernel
def chain_terms(
    first: Array, gap: Array, loading: Array, y: Array, laws: Array, nugget: float
) -> Array:
    """Each chain's log-likelihood."""
    terms, by_y = np.empty(len(first) - 1), np.empty(len(y))
    record = np.empty((longest_chain(first) + 1, RECORD))
    for b in range(len(terms)):
        own = laws[0, b], laws[1, b], laws[2, b]
        terms[b] = sweep(first[b], first[b + 1], gap, loading, y, own, nugget, record, by_y)[0]
        terms[b] -= (first[b + 1] - first[b]) * np.log(2 * np.pi) / 2
    return terms
