"""Empirical Haar wavelets (Matsuda 2014, section 2), for one survey or for several.

Every wavelet sums to zero over the sites of its time, so blocks are orthogonal. Within a block,
the eigenvectors of the Gram matrix turn the data into scalar ordinates

    value = loading . coefficients + noise,

whose noises are independent and have the nugget's variance.
"""

from dataclasses import dataclass

import numpy as np

from bayesspec.models.wavelet.quadtree import Quadtree
from bayesspec.runtime.arrays import Array, inlined, kernel
from bayesspec.runtime.lazy import cached_property

# The mother wavelets by quadrant: left against right, lower against upper, and the diagonals.
_SIGNS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


@dataclass(frozen=True)
class HaarTransform:
    """The ordinates, in order of block and then of time."""

    tree: Quadtree
    survey: Array  # (n,), the place among the times of each sorted row
    columns: Array  # (n, k), sorted
    cases: Array  # (blocks, 4), the counts that choose the components
    local: bool
    first: Array  # (blocks + 1,), where each block's ordinates start
    when: Array  # (ordinates,), places among the times
    loading: Array  # (ordinates, 3)
    values: Array  # (ordinates, k)

    @classmethod
    def of(
        cls,
        unit: Array,
        columns: Array,
        survey: Array | None = None,
        *,
        shift: int = 0,
        common: Array | None = None,
    ) -> "HaarTransform":
        """Transform each column. `survey` numbers the times from 0, without gaps.

        Given the rows at `common` sites, the basis is that of section 4.1: those sites choose
        the blocks, and each time's own counts give the heights. Otherwise all sites do both, and
        each time only centres the wavelets, so a coefficient means the same at every time.
        """
        tree = Quadtree.grow(unit, shift)
        local = survey is None or common is not None
        survey = np.zeros(len(unit), np.int64) if survey is None else survey[tree.order]
        distinct = np.diff(tree.codes, prepend=-1) > 0
        cases = tree.count(distinct if common is None else common[tree.order])
        columns = np.ascontiguousarray(columns[tree.order])
        found = _ordinates(tree.bounds, cases, local, survey, survey.max() + 1, columns)
        return cls(tree, survey, columns, cases, local, *found)

    @cached_property
    def block(self) -> Array:
        """The block of each ordinate."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @cached_property
    def gain(self) -> Array:
        """The Gram matrix's eigenvalue for each ordinate."""
        return np.einsum("ij,ij->i", self.loading, self.loading)

    def basis(self, survey: int = 0) -> Array:
        """The wavelets' values by quadrant, shape (blocks, 4, 3). Unused components are zero."""
        return _bases(self.cases, self.tree.count(self.survey == survey), self.local)

    def coefficients(self) -> Array:
        """The transform (5) of the last column of a single survey, shape (blocks, 3)."""
        terms = self.loading * (self.values[:, -1] / self.gain)[:, None]
        return np.add.reduceat(terms, self.first[:-1])

    def inverse(self, coefficients: Array, unit: Array) -> Array:
        """The sum (4) of the wavelets of a single survey, at any points."""
        return self.tree.descend(self.basis() @ coefficients[..., None])[
            self.tree.locate(unit)[0], 0
        ]

    def within_sites(self) -> tuple[int, Array]:
        """The number of contrasts between repeats at one site and time, and their products."""
        site = np.cumsum(np.diff(self.tree.codes, prepend=-1) > 0)
        group = np.unique(site * (self.survey.max() + 1) + self.survey, return_inverse=True)[1]
        size = np.bincount(group)
        means = np.column_stack([np.bincount(group, column) / size for column in self.columns.T])
        deviations = self.columns - means[group]
        return len(group) - len(size), deviations.T @ deviations


@inlined
def _fill_basis(phi: Array, cases: Array, counts: Array, local: bool) -> int:
    """Definition 2 for one block. Cases 2 and 3 take the first components that split the sites."""
    heights = counts if local else cases
    wanted, used = -1, 0
    for q in range(4):
        wanted += cases[q] > 0
        phi[q, 0] = phi[q, 1] = phi[q, 2] = 0.0
    total = counts[0] + counts[1] + counts[2] + counts[3]
    for m in range(3):
        plus = minus = case_plus = case_minus = 0.0
        for q in range(4):
            if _SIGNS[m, q] > 0:
                plus, case_plus = plus + heights[q], case_plus + cases[q]
            else:
                minus, case_minus = minus + heights[q], case_minus + cases[q]
        if used < wanted and case_plus > 0 and case_minus > 0:
            height, mean = np.sqrt(minus / plus), 0.0
            for q in range(4):
                phi[q, used] = height if _SIGNS[m, q] > 0 else -1 / height
                mean += counts[q] * phi[q, used]
            for q in range(4):
                phi[q, used] -= mean / max(total, 1.0)
            used += 1
    return used


@kernel
def _bases(cases: Array, counts: Array, local: bool) -> Array:
    phi = np.empty((len(cases), 4, 3))
    for b in range(len(cases)):
        _fill_basis(phi[b], cases[b], counts[b], local)
    return phi


@kernel
def _diagonalise(matrix: Array, vectors: Array, size: int) -> None:
    """Jacobi rotations in place, several times faster than LAPACK at this size."""
    for i in range(3):
        for j in range(3):
            vectors[i, j] = i == j
    for _ in range(20):
        rotated = False
        for i in range(size):
            for j in range(i):
                if abs(matrix[i, j]) <= 1e-15 * (matrix[i, i] + matrix[j, j]):
                    continue
                rotated = True
                ratio = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
                tangent = (1.0 if ratio > -1e-12 else -1.0) / (abs(ratio) + np.sqrt(1 + ratio**2))
                c = 1 / np.sqrt(1 + tangent**2)
                s = tangent * c
                for k in range(size):
                    a, b = matrix[k, i], matrix[k, j]
                    matrix[k, i], matrix[k, j] = c * a - s * b, s * a + c * b
                    a, b = vectors[k, i], vectors[k, j]
                    vectors[k, i], vectors[k, j] = c * a - s * b, s * a + c * b
                for k in range(size):
                    a, b = matrix[i, k], matrix[j, k]
                    matrix[i, k], matrix[j, k] = c * a - s * b, s * a + c * b
        if not rotated:
            break


@kernel
def _ordinates(
    bounds: Array, cases: Array, local: bool, survey: Array, surveys: int, columns: Array
) -> tuple[Array, Array, Array, Array]:
    n, width = columns.shape
    first, when = np.zeros(len(bounds) + 1, np.int64), np.empty(n, np.int64)
    loading, values = np.zeros((n, 3)), np.zeros((n, width))
    counts, sums = np.zeros((surveys, 4)), np.zeros((surveys, 4, width))
    seen, seen_in = np.empty(surveys, np.int64), np.full(surveys, -1)
    phi, gram, vectors = np.empty((4, 3)), np.empty((3, 3)), np.empty((3, 3))
    e = 0
    for b in range(len(bounds)):
        times = 0
        for q in range(4):
            for row in range(bounds[b, q], bounds[b, q + 1]):
                t = survey[row]
                if seen_in[t] != b:
                    seen_in[t], seen[times] = b, t
                    times += 1
                counts[t, q] += 1
                for k in range(width):
                    sums[t, q, k] += columns[row, k]
        if times > 1:
            seen[:times].sort()
        for place in range(times):
            t = seen[place]
            size, rank = _fill_basis(phi, cases[b], counts[t], local), -1
            gram[:] = 0.0
            for q in range(4):
                rank += counts[t, q] > 0
                for i in range(size):
                    for j in range(size):
                        gram[i, j] += counts[t, q] * phi[q, i] * phi[q, j]
            _diagonalise(gram, vectors, size)
            for _ in range(min(size, rank)):
                m = 0
                for i in range(1, size):
                    if gram[i, i] > gram[m, m] * (1 + 1e-12) and gram[i, i] > 0:
                        m = i
                root, gram[m, m] = np.sqrt(gram[m, m]), -1.0
                when[e] = t
                for i in range(size):
                    loading[e, i] = root * vectors[i, m]
                    for q in range(4):
                        for k in range(width):
                            values[e, k] += phi[q, i] * vectors[i, m] / root * sums[t, q, k]
                e += 1
            for q in range(4):
                counts[t, q] = 0.0
                for k in range(width):
                    sums[t, q, k] = 0.0
        first[b + 1] = e
    return first, when[:e], loading[:e], values[:e]
