"""Kernel regression after interpolation: Brillinger (2003, sections 3 and 4, and eq. A.4)."""

from dataclasses import KW_ONLY, replace

import numpy as np
from scipy import sparse

from bayesspec.models.asynchronous.data import Readings, overlaps
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks

LEAST_PAIRS = 4
_BANDWIDTHS = np.geomspace(0.03, 1.5, 24)  # in standard deviations of x
_MOST_VALIDATED = 500
_MOST_EXACT = 2000  # residuals, beyond which the curve is interpolated
_POOLED_RESIDUALS = 2  # what the overall noise is worth, beside the residuals near an x
_CHUNK_ENTRIES = 1_000_000
_DELAYS = (501, 5001)  # the fewest and the most that are tried


def interpolation(times: Array, at: Array, max_gap: float) -> tuple[Array, sparse.csr_array]:
    """Which of `at` can be reached, and their weights on the readings. Repeats are averaged."""
    knots, knot, repeats = np.unique(times, return_inverse=True, return_counts=True)
    left = np.clip(np.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
    gap = knots[left + 1] - knots[left]
    share = (at - knots[left]) / gap
    exact = np.minimum(np.abs(share), np.abs(share - 1)) < 1e-9
    reached = np.flatnonzero(exact | ((share > 0) & (share < 1) & (gap <= max_gap)))
    rows, left, share = np.arange(len(reached)), left[reached], share[reached]
    weights = sparse.csr_array(
        (np.append(1 - share, share), (np.append(rows, rows), np.append(left, left + 1))),
        (len(reached), len(knots)),
    )
    return reached, weights @ sparse.csr_array((1 / repeats[knot], (knot, np.arange(len(times)))))


@record("kernel_curve")
class KernelCurve:
    """The estimate (3.4) with a Gaussian kernel, or its local linear twin."""

    x: Readings
    y: Readings
    delay: float
    max_gap: float
    local_linear: bool
    bandwidth: float
    _: KW_ONLY
    # False in fits that earlier releases saved, which go on predicting with eq. (3.2).
    residual_noise: bool = False
    with_bias: bool = False  # likewise, with the limits of eq. (A.4) alone

    @cached_property
    def y_at_x(self) -> tuple[Array, sparse.csr_array]:
        return interpolation(self.y.time, self.x.time + self.delay, self.max_gap)

    @cached_property
    def x_at_y(self) -> tuple[Array, Array]:
        """The readings of y at which x can be interpolated, and x there."""
        reached, weights = interpolation(self.x.time, self.y.time - self.delay, self.max_gap)
        return reached, weights @ self.x.value

    @property
    def pairs(self) -> tuple[Array, Array]:
        return self.x.value[self.y_at_x[0]], self.y_at_x[1] @ self.y.value

    @cached_property
    def residuals(self) -> Array:
        """Those of the corollary to Theorem A.2, at the readings of `x_at_y`."""
        reached, x = self.x_at_y
        nodes = np.unique(
            x if len(x) <= _MOST_EXACT else np.linspace(x.min(), x.max(), _MOST_EXACT)
        )
        return self.y.value[reached] - np.interp(
            x, nodes, self.evaluate(nodes, 0 * self.y.value)[0]
        )

    @property
    def variances(self) -> Array:
        """Of each reading of y: its measurement error, and an equal share of the rest."""
        known = self.y.variance[self.x_at_y[0]].mean()
        return max(np.mean(self.residuals**2) - known, 0) + self.y.variance

    def weights(self, at: Array) -> tuple[Array, Array]:
        """On the pairs: the kernel's, which sum to one, and the estimate's."""
        apart = (self.x.value[self.y_at_x[0]] - at[:, None]) / self.bandwidth
        kernel = np.exp(((apart**2).min(axis=1, keepdims=True) - apart**2) / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        if not self.local_linear:
            return kernel, kernel
        centre = (kernel * apart).sum(axis=1, keepdims=True)
        spread = (kernel * (apart - centre) ** 2).sum(axis=1, keepdims=True)
        return kernel, kernel * (1 - centre * (apart - centre) / np.maximum(spread, 1e-6))

    def evaluate(self, at: Array, variances: Array) -> Array:
        """Three rows: g, its variance (A.4), and the local variance (3.2)."""
        found, y = np.empty((3, len(at))), self.pairs[1]
        for part in chunks(len(at), _CHUNK_ENTRIES // max(len(y), len(variances)) + 1):
            kernel, weights = self.weights(at[part])
            found[0, part] = weights @ y
            found[1, part] = (weights @ self.y_at_x[1]) ** 2 @ variances
            found[2, part] = (kernel * (y - found[0, part, None]) ** 2).sum(axis=1)
        return found

    def noise(self, at: Array) -> Array:
        """The variance of a new reading about g: a kernel mean of squared residuals.

        Eq. (3.2) is too small for that, since interpolating y averages its errors. A residual also
        holds the error of interpolating x, so only the half that are nearest in time to a reading
        of x count. Where there are few of them, it tends to their overall mean.
        """
        if not self.residual_noise:
            return self.evaluate(at, self.variances)[2]
        (reached, x), times = self.x_at_y, self.x.time
        when = self.y.time[reached] - self.delay
        after = np.clip(np.searchsorted(times, when), 1, len(times) - 1)
        apart = np.minimum(np.abs(times[after] - when), np.abs(when - times[after - 1]))
        near = apart <= np.median(apart) + 1e-6 * self.x.spacing
        x, squares, found = x[near], self.residuals[near] ** 2, np.empty(len(at))
        for part in chunks(len(at), _CHUNK_ENTRIES // len(x) + 1):
            kernel = np.exp(-(((x - at[part, None]) / self.bandwidth) ** 2) / 2)
            total = kernel @ squares + _POOLED_RESIDUALS * squares.mean()
            found[part] = total / (kernel.sum(axis=1) + _POOLED_RESIDUALS)
        return found

    def distribution(
        self, at: Array, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The estimate of g, its mean squared error, and draws of that error: (at, draws)."""
        variances = self.variances
        mean, variance, _ = self.evaluate(at, variances)
        on_readings = rng.standard_normal((draws, len(variances))) * np.sqrt(variances)
        on_pairs, errors = self.y_at_x[1] @ on_readings.T, np.empty((len(at), draws))
        if draws:
            for part in chunks(len(at), _CHUNK_ENTRIES // len(on_pairs) + 1):
                errors[part] = self.weights(at[part])[1] @ on_pairs
        bias = self._bias(at)
        return mean, variance + bias**2, errors + np.outer(bias, rng.standard_normal(draws))

    def _bias(self, at: Array) -> Array:
        """That of interpolating and smoothing, which eq. (A.4) leaves out.

        It is what the procedure does to readings that lie on its own curve (Tukey 1977, twicing).
        """
        left = np.zeros(len(self.y.value))
        left[self.x_at_y[0]] = self.with_bias * self.residuals
        return replace(self, y=replace(self.y, value=left)).evaluate(at, left)[0]

    def validation_error(self) -> float:
        """Of predicting readings of y, each with its weight taken out of the estimate.

        Leaving out a pair instead would undersmooth, since its neighbours share its readings.
        """
        reached, x = (rows[:: len(rows) // _MOST_VALIDATED + 1] for rows in self.x_at_y)
        total = 0.0
        for part in chunks(len(x), _CHUNK_ENTRIES // (len(self.y.time) + len(self.x.time)) + 1):
            weights = self.weights(x[part])[1] @ self.y_at_x[1]
            own = weights[np.arange(len(weights)), reached[part]]
            errors = self.y.value[reached[part]] - weights @ self.y.value
            total += ((errors / np.maximum(np.abs(1 - own), 1e-6)) ** 2).sum()
        return total

    def with_best_bandwidth(self) -> "KernelCurve":
        curves = [replace(self, bandwidth=float(b)) for b in _BANDWIDTHS * self.x.value.std()]
        return min(curves, key=KernelCurve.validation_error)


@record("knot_curve")
class KnotCurve(KernelCurve):
    """A posterior for g at some knots, as a departure from (3.4) in the sds of (A.4).

    That departure's mean and sd are linear between the knots, and level beyond them.
    """

    knots: Array
    shift: Array
    root: Array  # of the covariance

    def distribution(
        self, at: Array, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        mean, variance, _ = self.evaluate(at, self.variances)
        hats = np.column_stack([np.interp(at, self.knots, one) for one in np.eye(len(self.knots))])
        sd = np.sqrt(variance) * (hats @ np.linalg.norm(self.root, axis=1))
        rooted = hats @ self.root
        rooted *= (sd / np.linalg.norm(rooted, axis=1))[:, None]
        errors = rooted @ rng.standard_normal((len(self.knots), draws))
        errors += np.outer(bias := self._bias(at), rng.standard_normal(draws))
        return mean + np.sqrt(variance) * (hats @ self.shift), sd**2 + bias**2, errors


def explained_by_delay(
    x: Readings, y: Readings, delays: tuple[float, float], max_gap: float
) -> tuple[Array, Array]:
    """A grid of delays, and the share of the interpolated y's variance that a cubic in x explains.

    It is NaN at a delay that keeps under half the pairs of the best overlap.
    """
    size = int(np.clip(4 * (delays[1] - delays[0]) / min(x.spacing, y.spacing), *_DELAYS))
    grid, (shares, counts) = np.linspace(*delays, size), np.zeros((2, size))
    powers = np.vander((x.value - x.value.mean()) / x.value.std(), 4)
    for i, delay in enumerate(grid):
        reached, weights = interpolation(y.time, x.time + delay, max_gap)
        values = weights @ y.value
        if overlaps(x, y, delay) and len(values) > LEAST_PAIRS and values.var() > 0:
            left = values - powers[reached] @ np.linalg.lstsq(powers[reached], values)[0]
            shares[i], counts[i] = 1 - left.var(ddof=4) / values.var(ddof=1), len(values)
    return grid, np.where(counts >= counts.max() / 2, shares, np.nan)
