"""`kalman.sweep` for packs of chains side by side, which the compiler turns into SIMD.

That needs every loop over lanes to touch few arrays, at constant offsets: so a row of the work
space is flat, with field i of a lane at i * LANES + lane. Short chains are padded with empty
slots, each of which counts as an ordinate of pure noise with value zero.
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
_GAP = 3 * LANES  # in a row of the data, after the loadings
# In a row of the work space: the state, the gains, and the four results of `transition`.
_GAINS, _F, _DF, _S, _DS, _ROW = (field * LANES for field in (9, 14, 15, 16, 17, 18))
# In the running values, after r and N.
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
def _load(w: Array, at: int) -> Any:
    return (
        w[at], w[at + LANES], w[at + 2 * LANES], w[at + 3 * LANES], w[at + 4 * LANES],
        w[at + 5 * LANES], w[at + 6 * LANES], w[at + 7 * LANES], w[at + 8 * LANES],
    )  # fmt: skip


@inlined
def _store(w: Array, at: int, nine: Any) -> None:
    (
        w[at], w[at + LANES], w[at + 2 * LANES], w[at + 3 * LANES], w[at + 4 * LANES],
        w[at + 5 * LANES], w[at + 6 * LANES], w[at + 7 * LANES], w[at + 8 * LANES],
    ) = nine  # fmt: skip


@kernel
def _forward(w: Array, run: Array, h: Array, y: Array, nugget: float) -> None:
    """`w` holds this row of the work space and the next."""
    long_gaps = 0
    for i in range(LANES):
        f, df, s, ds, rho = 1.0, 0.0, 0.0, 0.0, run[_RHO + i]
        for k in range(_SHORT_GAP):
            if h[_GAP + i] > k:
                f, df, s, ds = f * rho, df * rho + f, s + f * f, ds + 2 * f * df
        w[_F + i], w[_DF + i], w[_S + i], w[_DS + i] = f, df, s, ds
        long_gaps += h[_GAP + i] > _SHORT_GAP
    for i in range(LANES if long_gaps else 0):
        if h[_GAP + i] > _SHORT_GAP:
            w[_F + i], w[_DF + i], w[_S + i], w[_DS + i] = transition(
                run[_RHO + i], int(h[_GAP + i])
            )
    for i in range(LANES):
        state = predict(_load(w, i), w[_F + i], w[_S + i] * run[_Q + i])
        state, gains, variance, square = update(
            state, h[i], h[LANES + i], h[2 * LANES + i], y[i], nugget
        )
        _store(w, _ROW + i, state)
        at = _GAINS + i
        w[at], w[at + LANES], w[at + 2 * LANES], w[at + 3 * LANES], w[at + 4 * LANES] = gains
        run[_PRODUCT + i] *= variance * (1 / nugget)
        run[_SQUARES + i] += square


@kernel
def _backward(w: Array, run: Array, h: Array, by_y: Array) -> None:
    for i in range(LANES):
        at = _GAINS + i
        gains = w[at], w[at + LANES], w[at + 2 * LANES], w[at + 3 * LANES], w[at + 4 * LANES]
        adjoint, by_y[i], by_nugget = update_adjoint(
            _load(run, i), h[i], h[LANES + i], h[2 * LANES + i], gains
        )
        adjoint, by_f, by_q = predict_adjoint(adjoint, _load(w, i), w[_F + i])
        _store(run, i, adjoint)
        run[_BY_RHO + i] += by_f * w[_DF + i] + by_q * run[_Q + i] * w[_DS + i]
        run[_BY_Q + i] += by_q * w[_S + i]
        run[_BY_NUGGET + i] += by_nugget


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
    """The log-likelihood and its derivative in the nugget. The first lane has `laws[:, block]`."""
    work, run = np.empty((longest_chain(packs) + 1) * _ROW), np.empty(_RUNNING)
    total, by_nugget = len(y) * np.log(nugget), 0.0
    for p in range(len(packs) - 1):
        start, length, b = packs[p], packs[p + 1] - packs[p], block + p * LANES
        run[:] = 0.0
        for i in range(LANES):
            run[_RHO + i], run[_Q + i], run[_PRODUCT + i] = laws[0, b + i], laws[1, b + i], 1.0
            _store(work, i, predict(ZERO, 0.0, laws[2, b + i]))
        for j in range(length):
            _forward(work[j * _ROW :], run, lanes[start + j], y[(start + j) * LANES :], nugget)
            if (length - 1 - j) % _LOG_EVERY == 0:
                for i in range(LANES):
                    total += np.log(run[_PRODUCT + i])
                    run[_PRODUCT + i] = 1.0
        for j in range(length - 1, -1, -1):
            _backward(work[j * _ROW :], run, lanes[start + j], by_y[(start + j) * LANES :])
        for i in range(LANES):
            by_laws[0, b + i], by_laws[1, b + i] = run[_BY_RHO + i], run[_BY_Q + i]
            by_laws[2, b + i] = predict_adjoint(_load(run, i), ZERO, 0.0)[2]
            total += run[_SQUARES + i]
            by_nugget += run[_BY_NUGGET + i]
    return -0.5 * total, by_nugget
