"""The Kalman recursion (Matsuda 2014, eq. 17) of one block, and its reverse.

Ordinates enter one at a time, so nothing is inverted, and the state's three components and their
covariance stay in registers. The reverse pass is the disturbance smoother: r and (r r' - N) / 2
are the derivatives of the log-likelihood in the state's mean and covariance.
"""

from dataclasses import dataclass

import numpy as np

from bayesspec.runtime.arrays import Array, inlined, kernel
from bayesspec.transforms.haar import HaarTransform

DIFFUSE = -1  # as a gap: the ordinate starts its chain, and is conditioned on
# A row of the record: the filtered state before an ordinate, what the ordinate taught, and r, N.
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
def carry(rho: float, gap: int) -> tuple[float, float, float, float]:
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
def sweep(
    start: int,
    stop: int,
    gap: Array,
    loading: Array,
    y: Array,
    rho: float,
    innovation: float,
    initial: float,
    nugget: float,
    record: Array,
    row: int,
    by_y: Array,
    keep: bool,
) -> tuple[float, float, float, float, float]:
    """A chain's log-likelihood, and its derivatives in rho, innovation, initial and nugget.

    Uses `record` from `row` on, a row for each ordinate and one more. Only with `keep` does it
    leave r and N there. Writes the derivatives in `y` to `by_y`.
    """
    diffuse = stop > start and gap[start] == DIFFUSE
    a0 = a1 = a2 = p01 = p02 = p12 = 0.0
    p00 = p11 = p22 = 0.0 if diffuse else initial
    total, product = 0.0, 1.0
    for e in range(start, stop + 1):
        j = row + e - start
        record[j, 0], record[j, 1], record[j, 2] = a0, a1, a2
        record[j, 3], record[j, 4], record[j, 5] = p00, p01, p02
        record[j, 6], record[j, 7], record[j, 8] = p11, p12, p22
        if e == stop:
            break
        h0, h1, h2 = loading[e, 0], loading[e, 1], loading[e, 2]
        if gap[e] > 0:
            f, q = rho, innovation
            if gap[e] > 1:
                f, _, s, _ = carry(rho, gap[e])
                q *= s
            a0, a1, a2, f2 = f * a0, f * a1, f * a2, f * f
            p00, p11, p22 = f2 * p00 + q, f2 * p11 + q, f2 * p22 + q
            p01, p02, p12 = f2 * p01, f2 * p02, f2 * p12
        if gap[e] == DIFFUSE:  # the loadings of one time are orthogonal
            norm = h0 * h0 + h1 * h1 + h2 * h2
            m0, m1, m2 = h0 / norm, h1 / norm, h2 / norm
            k0, k1, k2 = -nugget * m0, -nugget * m1, -nugget * m2
            error, precision = y[e], 0.0
        else:
            m0 = p00 * h0 + p01 * h1 + p02 * h2
            m1 = p01 * h0 + p11 * h1 + p12 * h2
            m2 = p02 * h0 + p12 * h1 + p22 * h2
            variance = h0 * m0 + h1 * m1 + h2 * m2 + nugget
            precision = 1 / variance
            k0, k1, k2 = m0 * precision, m1 * precision, m2 * precision
            residual = y[e] - (h0 * a0 + h1 * a1 + h2 * a2)
            error = residual * precision
            total += residual * error
            product *= variance
            if not 1e-150 < product < 1e150:  # one logarithm serves many ordinates
                total, product = total + np.log(product), 1.0
        a0, a1, a2 = a0 + m0 * error, a1 + m1 * error, a2 + m2 * error
        p00, p01, p02 = p00 - k0 * m0, p01 - k0 * m1, p02 - k0 * m2
        p11, p12, p22 = p11 - k1 * m1, p12 - k1 * m2, p22 - k2 * m2
        record[j, 9], record[j, 10], record[j, 11] = k0, k1, k2
        record[j, ERROR], record[j, PRECISION] = error, precision

    r0 = r1 = r2 = n00 = n01 = n02 = n11 = n12 = n22 = 0.0
    by_rho = by_innovation = by_nugget = 0.0
    for e in range(stop - 1, start - 1, -1):
        j = row + e - start
        h0, h1, h2 = loading[e, 0], loading[e, 1], loading[e, 2]
        k0, k1, k2 = record[j, 9], record[j, 10], record[j, 11]
        m0 = n00 * k0 + n01 * k1 + n02 * k2
        m1 = n01 * k0 + n11 * k1 + n12 * k2
        m2 = n02 * k0 + n12 * k1 + n22 * k2
        u, d = -(k0 * r0 + k1 * r1 + k2 * r2), k0 * m0 + k1 * m1 + k2 * m2
        if gap[e] == DIFFUSE:
            by_y[e] = u / nugget
            by_nugget += (u * u - d) / nugget**2
            continue
        u, d = u + record[j, ERROR], d + record[j, PRECISION]
        by_y[e] = -u
        by_nugget += u * u - d
        r0, r1, r2 = r0 + h0 * u, r1 + h1 * u, r2 + h2 * u
        m0, m1, m2 = 0.5 * d * h0 - m0, 0.5 * d * h1 - m1, 0.5 * d * h2 - m2
        n00, n11, n22 = n00 + 2 * h0 * m0, n11 + 2 * h1 * m1, n22 + 2 * h2 * m2
        n01, n02, n12 = n01 + h0 * m1 + h1 * m0, n02 + h0 * m2 + h2 * m0, n12 + h1 * m2 + h2 * m1
        if keep:
            record[j, 14], record[j, 15], record[j, 16] = r0, r1, r2
            record[j, 17], record[j, 18], record[j, 19] = n00, n01, n02
            record[j, 20], record[j, 21], record[j, 22] = n11, n12, n22
        if gap[e] > 0:
            f, df, s, ds = rho, 1.0, 1.0, 0.0
            if gap[e] > 1:
                f, df, s, ds = carry(rho, gap[e])
            w0, w1, w2 = r0 * r0 - n00, r1 * r1 - n11, r2 * r2 - n22
            spread = w0 * record[j, 3] + w1 * record[j, 6] + w2 * record[j, 8]
            spread += 2 * (r0 * r1 - n01) * record[j, 4] + 2 * (r0 * r2 - n02) * record[j, 5]
            spread += 2 * (r1 * r2 - n12) * record[j, 7]
            by_f = r0 * record[j, 0] + r1 * record[j, 1] + r2 * record[j, 2] + f * spread
            by_q = 0.5 * (w0 + w1 + w2)
            by_rho += by_f * df + by_q * innovation * ds
            by_innovation += by_q * s
            r0, r1, r2, f2 = f * r0, f * r1, f * r2, f * f
            n00, n01, n02, n11, n12, n22 = (
                f2 * n00,
                f2 * n01,
                f2 * n02,
                f2 * n11,
                f2 * n12,
                f2 * n22,
            )
    by_initial = 0.0 if diffuse else 0.5 * (r0 * r0 + r1 * r1 + r2 * r2 - n00 - n11 - n22)
    return -0.5 * (total + np.log(product)), by_rho, by_innovation, by_initial, 0.5 * by_nugget
