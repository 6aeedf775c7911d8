"""The Kalman filter of `kalman`, on 32 blocks at once, so that the compiler can vectorise it.

A block's three wavelet coefficients follow a(t + 1) = rho a(t) + N(0, q I), and its chain of
ordinates are y = h'a + N(0, nugget) (Matsuda 2014, eq. 17). The filter gives

    log L = -1/2 sum [log F + v^2 / F],

where v is an ordinate's forecast error and F its variance. The backward pass gives the gradient.

A pack is 32 chains side by side, and a lane is one of them. Loops over lanes vectorise only if they
touch few arrays, at constant offsets. So each row of an array is flat, with quantity k of a lane at
k * LANES + lane. Short chains are padded with empty slots, each an ordinate of pure noise and value
0.
"""

from typing import Any

import numpy as np

from bayesspec.models.wavelet.kalman import (
    ZERO,
    Chains,
    longest_chain,
    predict,
    predict_adjoint,
    transition,
    update,
    update_adjoint,
)
from bayesspec.runtime.arrays import Array, inlined, kernel

LANES = 32
# A row of `loadings` holds the three entries of h, and then the time steps since the last ordinate.
_GAP = 3 * LANES
# A row of `work` holds the state (3 means and 6 covariances), the 5 gains of `update`, and then
# rho^gap, its derivative in rho, the sum of rho^2i for i < gap, and its derivative.
_GAINS, _F, _DF, _S, _DS, _ROW = (field * LANES for field in (9, 14, 15, 16, 17, 18))
# `totals` holds the smoother's r and N (9 entries), rho and q, the running product of F / nugget,
# the sum of v^2 / F, and the gradients in rho, q and the nugget.
_RHO, _Q, _PRODUCT, _SQUARES, _BY_RHO, _BY_Q, _BY_NUGGET, _RUNNING = (
    field * LANES for field in range(9, 17)
)
_SHORT_GAP = 4  # steps that all lanes take together; a longer gap is taken alone
_LOG_EVERY = 8  # rows whose variances are multiplied before one logarithm


def pack(first: Array, chains: Array) -> tuple[Array, Array]:
    """Where each pack's rows start, and the ordinate in each slot (rows, LANES), or -1."""
    starts, sizes = (part[chains].reshape(-1, LANES) for part in (first, np.diff(first)))
    lengths = sizes.max(axis=1)
    packs = np.cumsum([0, *lengths])
    owner = np.repeat(np.arange(len(lengths)), lengths)
    place = (np.arange(packs[-1]) - packs[owner])[:, None]
    return packs, np.where(place < sizes[owner], starts[owner] + place, -1)


def lanes_of(chains: Chains, slots: Array) -> Array:
    """A flat row of loadings and gaps for each row of slots."""
    fields = np.vstack([np.column_stack([chains.loading, chains.gap]), np.zeros(4)])
    return np.ascontiguousarray(fields[slots].transpose(0, 2, 1).reshape(-1, 4 * LANES))


@inlined
def _load(row: Array, at: int) -> Any:
    """A lane's state, or its r and N."""
    return (
        row[at], row[at + LANES], row[at + 2 * LANES],
        row[at + 3 * LANES], row[at + 4 * LANES], row[at + 5 * LANES],
        row[at + 6 * LANES], row[at + 7 * LANES], row[at + 8 * LANES],
    )  # fmt: skip


@inlined
def _store(row: Array, at: int, nine: Any) -> None:
    (
        row[at], row[at + LANES], row[at + 2 * LANES],
        row[at + 3 * LANES], row[at + 4 * LANES], row[at + 5 * LANES],
        row[at + 6 * LANES], row[at + 7 * LANES], row[at + 8 * LANES],
    ) = nine  # fmt: skip


@kernel
def _forward(work: Array, totals: Array, loadings: Array, y: Array, nugget: float) -> None:
    """Filter one ordinate in each lane. `work` starts at its row, and gets the next state."""
    long_gaps = 0
    for i in range(LANES):
        f, df, s, ds, rho = 1.0, 0.0, 0.0, 0.0, totals[_RHO + i]
        for k in range(_SHORT_GAP):
            if loadings[_GAP + i] > k:
                f, df, s, ds = f * rho, df * rho + f, s + f * f, ds + 2 * f * df
        work[_F + i], work[_DF + i], work[_S + i], work[_DS + i] = f, df, s, ds
        long_gaps += loadings[_GAP + i] > _SHORT_GAP
    for i in range(LANES if long_gaps else 0):
        if loadings[_GAP + i] > _SHORT_GAP:
            work[_F + i], work[_DF + i], work[_S + i], work[_DS + i] = transition(
                totals[_RHO + i], int(loadings[_GAP + i])
            )
    for i in range(LANES):
        state = predict(_load(work, i), work[_F + i], work[_S + i] * totals[_Q + i])
        state, gains, variance, square = update(
            state, loadings[i], loadings[LANES + i], loadings[2 * LANES + i], y[i], nugget
        )
        _store(work, _ROW + i, state)
        at = _GAINS + i
        (
            work[at],
            work[at + LANES],
            work[at + 2 * LANES],
            work[at + 3 * LANES],
            work[at + 4 * LANES],
        ) = gains
        totals[_PRODUCT + i] *= variance * (1 / nugget)
        totals[_SQUARES + i] += square


@kernel
def _backward(work: Array, totals: Array, loadings: Array, by_y: Array) -> None:
    """The reverse of `_forward`. It fills `by_y`, and adds to the gradients in `totals`."""
    for i in range(LANES):
        at = _GAINS + i
        gains = (
            work[at],
            work[at + LANES],
            work[at + 2 * LANES],
            work[at + 3 * LANES],
            work[at + 4 * LANES],
        )
        adjoint, by_y[i], by_nugget = update_adjoint(
            _load(totals, i), loadings[i], loadings[LANES + i], loadings[2 * LANES + i], gains
        )
        adjoint, by_f, by_q = predict_adjoint(adjoint, _load(work, i), work[_F + i])
        _store(totals, i, adjoint)
        totals[_BY_RHO + i] += by_f * work[_DF + i] + by_q * totals[_Q + i] * work[_DS + i]
        totals[_BY_Q + i] += by_q * work[_S + i]
        totals[_BY_NUGGET + i] += by_nugget


@kernel
def sweep_packs(
    packs: Array,
    lanes: Array,
    y: Array,
    laws: Array,
    block: int,
    nugget: float,
    by_laws: Array,
    by_y: Array,
) -> tuple[float, float]:
    """The log-likelihood and its derivative in the nugget. It fills `by_laws` and `by_y`.

    `laws` has rows for rho, q and the first variance, and the first lane has its column `block`.
    """
    work, totals = np.empty((longest_chain(packs) + 1) * _ROW), np.empty(_RUNNING)
    total, by_nugget = len(y) * np.log(nugget), 0.0
    for p in range(len(packs) - 1):
        start, length, b = packs[p], packs[p + 1] - packs[p], block + p * LANES
        totals[:] = 0.0
        for i in range(LANES):
            totals[_RHO + i], totals[_Q + i], totals[_PRODUCT + i] = (
                laws[0, b + i],
                laws[1, b + i],
                1.0,
            )
            _store(work, i, predict(ZERO, 0.0, laws[2, b + i]))
        for j in range(length):
            _forward(work[j * _ROW :], totals, lanes[start + j], y[(start + j) * LANES :], nugget)
            if (length - 1 - j) % _LOG_EVERY == 0:
                for i in range(LANES):
                    total += np.log(totals[_PRODUCT + i])
                    totals[_PRODUCT + i] = 1.0
        for j in range(length - 1, -1, -1):
            _backward(work[j * _ROW :], totals, lanes[start + j], by_y[(start + j) * LANES :])
        for i in range(LANES):
            by_laws[0, b + i], by_laws[1, b + i] = totals[_BY_RHO + i], totals[_BY_Q + i]
            by_laws[2, b + i] = predict_adjoint(_load(totals, i), ZERO, 0.0)[2]
            total += totals[_SQUARES + i]
            by_nugget += totals[_BY_NUGGET + i]
    return -0.5 * total, by_nugget
