"""The local periodogram of Matsuda (2013, eq. 6), in overlapping Gaussian windows.

Real cosines and sines are orthogonalised (his Remark 2). Their Gram matrix is a gather from one
non-uniform Fourier transform of the weights, so a window costs a Cholesky factor and not a QR.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.threads import parallel_map

MAX_BASIS_ENTRIES = 100_000_000
LEAST_FREQUENCIES = 6
# The largest norm of a row of the inverse factor. Cholesky loses its square in precision.
_CHOLESKY_LIMIT, _QR_LIMIT = 1e5, 1e11
_BLOCKS = 8


@dataclass(frozen=True)
class Windows:
    low: Array  # the region's corners; its sides are the periods
    high: Array
    mesh: Array  # (windows, 2)
    bandwidth: float  # h in the weight exp(-|s - u|^2 / h)
    frequencies: int
    automatic: bool  # whether fewer frequencies may be used where the basis loses rank

    @property
    def indices(self) -> Array:
        """Whole-number frequencies of the upper half plane, nearest to the origin first."""
        sides = self.high - self.low
        reach = np.sqrt(self.frequencies * sides / sides[::-1]).astype(int) + 2
        reach = np.where(reach[::-1] <= 2, self.frequencies, reach)
        j, k = (a.ravel() for a in np.mgrid[-reach[0] : reach[0] + 1, : reach[1] + 1])
        upper = np.column_stack([j, k])[(k > 0) | (j > 0)]
        length = np.round(((upper * sides.max() / sides) ** 2).sum(axis=1), 6)
        return upper[np.argsort(length, kind="stable")[: self.frequencies]]

    @property
    def omega(self) -> Array:
        return 2 * np.pi * self.indices / (self.high - self.low)

    def weights(self, points: Array, window: int) -> Array:
        return np.exp(-((points - self.mesh[window]) ** 2).sum(axis=1) / self.bandwidth)


@dataclass(frozen=True, eq=False, repr=False)
class WindowOrdinates:
    """The local periodograms. Make them with `window_ordinates`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.window_ordinates(sites, values, mesh=2, frequencies=20)
    >>> ordinates.periodogram.shape[:2]
    (4, 20)
    """

    _windows: Windows
    periodogram: Array  # (windows, frequencies, a, a), the real part of I in eq. (6)
    nugget_term: Array  # (windows, frequencies), b in eq. (7)

    @property
    def mesh(self) -> Array:
        """The windows' centres, relative to the centre of the sites."""
        return self._windows.mesh

    @property
    def omega(self) -> Array:
        """The frequencies in radians per unit length, shape (frequencies, 2)."""
        return self._windows.omega

    def __repr__(self) -> str:
        return "<WindowOrdinates: {} windows of {} frequencies>".format(*self.nugget_term.shape)


def reduce_to_windows(points: Array, x: Array, y: Array, windows: Windows) -> WindowOrdinates:
    """The periodogram matrices of `y`, shape (n, a), after the columns of `x`."""
    found = [
        (np.einsum("fsi,fsj->fij", d, d), b) for d, b in window_transforms(points, x, y, windows)
    ]
    kept = min(len(b) for _, b in found)
    return WindowOrdinates(
        replace(windows, frequencies=kept, automatic=False),
        np.array([periodogram[:kept] for periodogram, _ in found]),
        np.array([b[:kept] for _, b in found]),
    )


def window_transforms(
    points: Array, x: Array, y: Array, windows: Windows
) -> Iterator[tuple[Array, Array]]:
    """For each window, d of shape (frequencies, 2, columns) and the nugget term b.

    A column's periodogram is the sum of the squares of its cosine and sine entries in d.
    """
    indices = windows.indices
    phase = 2 * np.pi * (points - windows.low) / (windows.high - windows.low)
    angles = phase @ indices.T
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(points), -1)
    reach = 2 * np.abs(indices).max(axis=0)
    across = np.exp(1j * phase[:, :1] * np.arange(-reach[0], reach[0] + 1))
    up = np.exp(1j * phase[:, 1:] * np.arange(reach[1] + 1))
    area = np.prod(windows.high - windows.low)

    def gram(weights: Array, mean: Array) -> Array:
        half = across.T @ (up * weights[:, None])
        matrix = np.empty((mean.shape[1] + waves.shape[1],) * 2)
        _gather(np.hstack([half[::-1, :0:-1].conj(), half]), indices, matrix)
        weighted = mean.T * weights
        matrix[: len(weighted)] = np.hstack([weighted @ mean, weighted @ waves])
        matrix[:, : len(weighted)] = matrix[: len(weighted)].T
        return matrix

    def transform(window: int) -> tuple[Array, Array]:
        weights = windows.weights(points, window)
        total = weights.sum()
        if not total > 1e-100:
            raise _lost_rank(windows, window, 0)
        weights /= total
        mean = _orthonormal(x, weights)
        p = mean.shape[1]
        inverse = _inverse_factor(gram(weights, mean))
        size = len(inverse)
        if size == p + waves.shape[1] or windows.automatic:
            weighted = y * weights[:, None]
            d = inverse @ np.vstack([mean.T @ weighted, waves.T @ weighted])[:size]
            noise = _sandwich_diagonal(inverse, gram(weights**2, mean))
        else:
            d, noise = _by_qr(np.hstack([mean, waves]), weights, y)
        usable = (len(d) - p) // 2
        if usable < (min(LEAST_FREQUENCIES, len(indices)) if windows.automatic else len(indices)):
            raise _lost_rank(windows, window, usable)
        scale = area / (8 * np.pi**2)  # with the 1/2 of xi = (a + ib) / sqrt(2)
        pairs = slice(p, p + 2 * usable)
        nugget_term = scale * noise[pairs].reshape(-1, 2).sum(axis=1)
        return np.sqrt(scale) * d[pairs].reshape(usable, 2, -1), nugget_term

    return parallel_map(transform, range(len(windows.mesh)), "Windows")


@kernel
def _gather(transform: Array, indices: Array, out: Array) -> None:
    """Fill the sinusoids' corner of a Gram matrix from the weights' centred Fourier transform."""
    first = len(out) - 2 * len(indices)
    j0, k0 = transform.shape[0] // 2, transform.shape[1] // 2
    for a in range(len(indices)):
        for b in range(len(indices)):
            plus = transform[j0 + indices[a, 0] + indices[b, 0], k0 + indices[a, 1] + indices[b, 1]]
            minus = transform[
                j0 + indices[a, 0] - indices[b, 0], k0 + indices[a, 1] - indices[b, 1]
            ]
            row, column = first + 2 * a, first + 2 * b
            out[row, column] = (minus.real + plus.real) / 2
            out[row, column + 1] = (plus.imag - minus.imag) / 2
            out[row + 1, column] = (plus.imag + minus.imag) / 2
            out[row + 1, column + 1] = (minus.real - plus.real) / 2


def _orthonormal(x: Array, weights: Array) -> Array:
    """The span of `x` under the weights. A covariate that is constant in the window drops out."""
    _, values, axes = np.linalg.svd(x * np.sqrt(weights)[:, None], full_matrices=False)
    kept = values > 1e-7 * values[0]
    return x @ axes[kept].T / values[kept]


def _inverse_factor(gram: Array) -> Array:
    """The inverse lower Cholesky factor of as many leading columns as are well conditioned."""
    factor, info = lapack.dpotrf(gram.T, overwrite_a=True)
    size = info - 1 if info else len(gram)
    inverse = lapack.dtrtri(factor[:size, :size], overwrite_c=True)[0].T
    size = _leading(np.sqrt(np.einsum("ij,ij->i", inverse, inverse)), _CHOLESKY_LIMIT)
    return inverse[:size, :size]


def _leading(norms: Array, limit: float) -> int:
    return int(np.append(norms < limit, False).argmin())


def _sandwich_diagonal(lower: Array, symmetric: Array) -> Array:
    """diag(L S L'), in blocks of rows that skip the zeros of L."""
    edges = np.unique(np.linspace(0, len(lower), _BLOCKS + 1).astype(int))
    blocks = [(lower[a:b, :b], symmetric[:b, :b]) for a, b in pairwise(edges)]
    return np.concatenate([np.einsum("ij,ij->i", rows @ inner, rows) for rows, inner in blocks])


def _by_qr(basis: Array, weights: Array, y: Array) -> tuple[Array, Array]:
    """The textbook way, for the leading columns that have full rank."""
    root = np.sqrt(weights)[:, None]
    q, r = qr(basis[:, : len(basis)] * root, mode="economic", overwrite_a=True, check_finite=False)
    size = _leading(-np.abs(np.diag(r)), -1 / _QR_LIMIT)
    norms = np.linalg.norm(solve_triangular(r[:size, :size], np.eye(size)), axis=0)
    q = q[:, : _leading(norms, _QR_LIMIT)]
    return q.T @ (y * root), weights @ q**2


def _lost_rank(windows: Windows, window: int, usable: int) -> ValueError:
    fewer = (
        f"Lower frequencies to {usable} or less, raise" if usable >= LEAST_FREQUENCIES else "Raise"
    )
    return ValueError(
        f"The basis of window {window} loses rank after {max(usable, 0)} of {windows.frequencies} "
        f"frequencies: too few sites carry weight there. {fewer} bandwidth (now "
        f"{windows.bandwidth:.4g}), or keep the region and the mesh where the sites are."
    )
