"""Eigenvectors of stacks of small symmetric matrices, block by block.

On a few dozen rows, LAPACK spends most of its time on calls. The textbook method, written
out, is over twice as quick: Householder's reduction to a tridiagonal matrix, and then implicit QL
steps with Wilkinson's shift (Golub and Van Loan 2013, section 8.3).
"""

from itertools import pairwise

import numpy as np

from bayesspec.runtime.arrays import Array, bare_kernel, inlined, kernel

_LEAST_MATRICES = 4  # fewer do not repay compiling
_MOST_ROWS = 128
_MOST_STEPS = 60  # for one eigenvalue, which needs two or three
_EPSILON = float(np.finfo(float).eps)


def block_eigh(matrices: Array, blocks: Array) -> tuple[Array, Array]:
    """`np.linalg.eigh` of the diagonal blocks of each matrix, with an eigenvector in each row.

    `blocks`, shape (matrices, size), has a run of equal labels for each block.
    """
    values, vectors = np.empty(blocks.shape), np.zeros(matrices.shape)
    if len(matrices) >= _LEAST_MATRICES and blocks.shape[1] <= _MOST_ROWS:
        _each_block(np.ascontiguousarray(matrices), blocks.astype(np.int64), values, vectors)
        return values, vectors
    for m, labels in enumerate(blocks):
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(labels)) + 1, len(labels)]):
            own = slice(start, stop)
            values[m, own], columns = np.linalg.eigh(matrices[m, own, own])
            vectors[m, own, own] = columns.T
    return values, vectors


@kernel
def _each_block(matrices: Array, blocks: Array, values: Array, vectors: Array) -> None:
    most = matrices.shape[1]
    work, rows = np.empty((most, most)), np.empty((most, most))
    diagonal, beside, spare = np.empty(most), np.empty(most), np.empty(most)
    for m in range(len(matrices)):
        start = 0
        while start < most:
            size = 1
            while start + size < most and blocks[m, start + size] == blocks[m, start]:
                size += 1
            unit = 1e-300
            for i in range(size):
                for j in range(size):
                    unit = max(unit, abs(matrices[m, start + i, start + j]))
            for i in range(size):
                for j in range(size):
                    work[i, j] = matrices[m, start + i, start + j] / unit
            _tridiagonalise(work, size, diagonal, beside, spare)
            _accumulate(work, size, rows)
            _ql_steps(diagonal, beside, size, rows)
            for i in range(size):
                place = start  # in rising order
                for j in range(size):
                    place += diagonal[j] < diagonal[i] or (diagonal[j] == diagonal[i] and j < i)
                values[m, place] = unit * diagonal[i]
                for j in range(size):
                    vectors[m, place, start + j] = rows[i, j]
            start += size


@inlined
def _tridiagonalise(a: Array, size: int, diagonal: Array, beside: Array, p: Array) -> None:
    """From the last row up. Row k of `a` keeps the v of its reflection I - v v'."""
    beside[size - 1] = 0.0
    for k in range(size - 1, 0, -1):
        diagonal[k], square = a[k, k], 0.0
        for j in range(k):
            square += a[k, j] * a[k, j]
        beside[k - 1] = length = -np.sqrt(square) if a[k, k - 1] > 0 else np.sqrt(square)
        scale = 1 / np.sqrt(square - a[k, k - 1] * length) if square > 1e-200 else 0.0
        a[k, k - 1] -= length
        for j in range(k):
            a[k, j] *= scale
        along = 0.0
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += a[i, j] * a[k, j]
            p[i] = total
            along += total * a[k, i]
        for j in range(k):
            p[j] -= along / 2 * a[k, j]
        for i in range(k):
            v, w = a[k, i], p[i]
            for j in range(k):
                a[i, j] -= v * p[j] + w * a[k, j]
    diagonal[0] = a[0, 0]


@inlined
def _accumulate(a: Array, size: int, rows: Array) -> None:
    """The transposed product of the reflections."""
    for i in range(size):
        for j in range(size):
            rows[i, j] = i == j
    for k in range(1, size):
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += rows[i, j] * a[k, j]
            for j in range(k):
                rows[i, j] -= total * a[k, j]


@bare_kernel
def _ql_steps(d: Array, e: Array, size: int, rows: Array) -> None:
    """Rotate until `d`, the diagonal, holds the eigenvalues. e[i] lies between i and i + 1."""
    for first in range(size):
        for _ in range(_MOST_STEPS):
            last = first
            while abs(e[last]) > _EPSILON:  # the largest entry of the matrix was one
                last += 1
            if last == first:
                break
            g = (d[first + 1] - d[first]) / (2 * e[first])
            r = np.sqrt(g * g + 1)
            g = d[last] - d[first] + e[first] / (g + r if g > 0 else g - r)
            sin, cos, moved = 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                f, b = sin * e[i], cos * e[i]
                e[i + 1] = r = np.sqrt(f * f + g * g)
                sin, cos = (f / r, g / r) if r > 1e-150 else (0.0, 1.0)
                g = d[i + 1] - moved
                r = (d[i] - g) * sin + 2 * cos * b
                moved = sin * r
                d[i + 1], g = g + moved, cos * r - b
                above, below = rows[i], rows[i + 1]  # as views, or the loop is not vectorised
                for j in range(size):
                    x, y = above[j], below[j]
                    above[j], below[j] = cos * x - sin * y, sin * x + cos * y
            d[first] -= moved
            e[first], e[last] = g, 0.0
