"""Universal kriging, averaged over a few sets of covariance parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.krigers import Conditioner, Kriged
from bayesspec.gp.kriging.simulation import latent_fields
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import Solver
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

_DENSE_DRAWS = 1500
_MEANS_AT_ONCE = 2048


class Moments(NamedTuple):
    """At some targets, on the model's scale. The first three have a row for each kernel."""

    means: Array
    variances: Array  # of the latent field
    nuggets: Array
    trend: Array  # the regression's share of the first mean
    draws: Array  # (draws, targets)


class Kriging:
    """`coefficients` and `roots` are those of `solve_gls`, a row for each kernel.

    `values`, shape (kernels, sites), take the place of the sites' own.
    """

    def __init__(
        self,
        sites: Sites,
        kernels: Sequence[Kernel],
        coefficients: Array,
        roots: Array,
        solver: Solver,
        values: Array | None = None,
    ) -> None:
        self.sites, self.kernels = sites, kernels
        self._columns = [sites.columns] * len(kernels)
        if values is not None:
            self._columns = [np.column_stack([sites.columns[:, :-1], own]) for own in values]
        self.coefficients, self.roots = coefficients, roots
        self._noises = [sites.noise_variance(kernel) for kernel in kernels]
        self._kriger = solver.kriger(sites, kernels)

    def predict(
        self,
        points: Array,
        design: Callable[[Array], Array] | None,
        noise: bool,
        draws: int,
        rng: np.random.Generator,
        use: Callable[[Array, Moments], None],
    ) -> None:
        """Call `use`, from threads, with the numbers of some of the points and their moments.

        `design` gives the design matrix at such numbers. Without it the covariates are kriged too.
        A draw is the kriging mean plus the error of kriging a simulated field, so its margins match
        the moments. It has the nugget if `noise`.
        """
        lanes, p = len(self.kernels), self.coefficients.shape[1]
        lane_of = rng.permutation(lanes)[np.arange(draws) % lanes]
        columns, simulated = list(self._columns), np.empty((0, len(points)))
        if draws:
            simulated = self._simulate(points, lane_of, columns, noise, rng)
        shocks = rng.standard_normal((draws, p))

        def work(rows: Array, found: Kriged) -> None:
            x, paths = design(rows) if design else found[0][0][:, :p], simulated[:, rows]
            means, variances = np.empty((2, lanes, len(rows)))
            for k, (kriged, variance) in enumerate(found):
                unexplained, own = x - kriged[:, :p], lane_of == k
                spread = unexplained @ self.roots[k]
                means[k] = kriged[:, p] + unexplained @ self.coefficients[k]
                variances[k] = variance + (spread**2).sum(axis=1)
                paths[own] += means[k] + shocks[own] @ spread.T - kriged[:, p + 1 :].T
            nuggets = np.array([kernel.noise(points[rows]) for kernel in self.kernels])
            use(rows, Moments(means, variances, nuggets, x @ self.coefficients[0], paths))

        self._kriger.krige(points, columns, work)

    def predict_mean(
        self,
        targets: int,
        design: Callable[[Array], Array],
        draws: int,
        rng: np.random.Generator,
        use: Callable[[Array, Moments], None],
    ) -> None:
        """As `predict`, for the regression alone."""
        lane = np.arange(draws) % len(self.roots)
        shocks = rng.standard_normal((draws, self.roots.shape[1], 1))
        drawn = self.coefficients[lane] + (self.roots[lane] @ shocks)[..., 0]
        for part in chunks(targets, _MEANS_AT_ONCE):
            x = design(rows := np.arange(part.start, part.stop))
            means, variances = self.coefficients @ x.T, ((x @ self.roots) ** 2).sum(axis=2)
            use(rows, Moments(means, variances, 0 * means, means[0], drawn @ x.T))

    def conditioner(self) -> Conditioner:
        """For a whole region at once, where `predict` takes its points one by one."""
        return self._kriger.conditioner(self._columns)

    def _simulate(
        self,
        points: Array,
        lane_of: Array,
        columns: list[Array],
        noise: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Unconditional fields at `points`. Their noisy values at the sites join `columns`."""
        known = len(self.sites.points)
        everywhere = np.vstack([self.sites.points, points])
        fields = np.empty((len(lane_of), len(points)))
        for k in np.unique(lane_of):
            kernel, own = self.kernels[k], lane_of == k
            field = latent_fields(everywhere, kernel, int(own.sum()), rng, _DENSE_DRAWS)
            variance = np.concatenate([self._noises[k], noise * kernel.noise(points)])
            field += np.sqrt(variance)[:, None] * rng.standard_normal(field.shape)
            columns[k] = np.hstack([columns[k], field[:known]])
            fields[own] = field[known:].T
        return fields
