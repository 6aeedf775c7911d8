"""The coefficients of every block at any time: their smoothed moments, and simulated paths."""

import numpy as np

from bayesspec.models.wavelet.kalman import (
    COVARIANCE,
    ERROR,
    MEAN,
    PRECISION,
    RECORD,
    N,
    R,
    longest_chain,
    sweep,
    transition,
)
from bayesspec.runtime.arrays import Array, kernel

_PACKED = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@kernel
def smooth(
    first: Array,
    step: Array,
    gap: Array,
    loading: Array,
    values: Array,
    laws: Array,
    nugget: float,
    wanted: Array,
) -> tuple[Array, Array, Array]:
    """Smooth each row of `values`, and forecast (Matsuda 2014, eq. 19), at the rising `wanted`.

    `laws` holds each chain's persistence, disturbance variance and initial variance. Returns the
    means (wanted, chains, 3, rows), the covariances (wanted, chains, 3, 3), and the standardised
    one-step errors of the last row.
    """
    chains, longest = len(first) - 1, longest_chain(first)
    means = np.empty((len(wanted), chains, 3, len(values)))
    covariances = np.empty((len(wanted), chains, 3, 3))
    record, errors = np.zeros((longest + 1, RECORD)), np.empty(len(step))
    prior, product = np.empty((3, 3)), np.empty((3, 3))
    for k in range(len(values)):
        y = values[k]
        for b in range(chains):
            start, stop, rho, disturbance = first[b], first[b + 1], laws[0, b], laws[1, b]
            sweep(
                start, stop, gap, loading, y, (rho, disturbance, laws[2, b]), nugget, record, errors
            )
            for e in range(start, stop):
                errors[e] = record[e - start, ERROR] / np.sqrt(record[e - start, PRECISION])
            e = start
            for w in range(len(wanted)):
                while e < stop and step[e] <= wanted[w]:
                    e += 1
                row = e - start
                f, _, s, _ = transition(rho, wanted[w] - (step[e - 1] if row else 0))
                ahead = transition(rho, step[e] - wanted[w])[0] if e < stop else 0.0
                for i in range(3):
                    means[w, b, i, k] = f * record[row, MEAN + i]
                    for j in range(3):
                        prior[i, j] = f * f * record[row, COVARIANCE + _PACKED[i, j]]
                    prior[i, i] += s * disturbance
                    for j in range(3):
                        covariances[w, b, i, j] = prior[i, j]
                if e == stop:
                    continue
                for i in range(3):
                    for j in range(3):
                        means[w, b, i, k] += ahead * prior[i, j] * record[row, R + j]
                        product[i, j] = 0.0
                        for m in range(3):
                            product[i, j] += prior[i, m] * record[row, N + _PACKED[m, j]]
                    for j in range(3):
                        for m in range(3):
                            covariances[w, b, i, j] -= ahead**2 * product[i, m] * prior[m, j]
    return means, covariances, errors


@kernel
def by_quadrant(basis: Array, means: Array, covariances: Array) -> Array:
    """Each block's share of the means and, last, of the variance: (blocks, 4, rows + 1)."""
    rows = means.shape[2]
    found = np.zeros((len(basis), 4, rows + 1))
    for b in range(len(basis)):
        for q in range(4):
            for i in range(3):
                if basis[b, q, i] != 0:
                    for k in range(rows):
                        found[b, q, k] += basis[b, q, i] * means[b, i, k]
                    for j in range(3):
                        found[b, q, rows] += basis[b, q, i] * covariances[b, i, j] * basis[b, q, j]
    return found


@kernel
def simulate(
    first: Array, step: Array, loading: Array, laws: Array, wanted: Array, normals: Array
) -> tuple[Array, Array]:
    """Prior paths: the ordinates without noise, and the states (wanted, chains, 3).

    `normals` has three columns, and a row for each ordinate, each chain, and each state.
    """
    chains = len(first) - 1
    signal, states = np.zeros(len(step)), np.empty((len(wanted), chains, 3))
    state, used = np.empty(3), 0
    for b in range(chains):
        for i in range(3):
            state[i] = np.sqrt(laws[2, b]) * normals[used, i]
        e, w, now = first[b], 0, 0
        used += 1
        while e < first[b + 1] or w < len(wanted):
            observed = e < first[b + 1] and (w == len(wanted) or step[e] <= wanted[w])
            then = step[e] if observed else wanted[w]
            f, _, s, _ = transition(laws[0, b], then - now)
            for i in range(3):
                state[i] = f * state[i] + np.sqrt(s * laws[1, b]) * normals[used, i]
                if observed:
                    signal[e] += loading[e, i] * state[i]
                else:
                    states[w, b, i] = state[i]
            e, w, now, used = e + observed, w + (not observed), then, used + 1
    return signal, states
