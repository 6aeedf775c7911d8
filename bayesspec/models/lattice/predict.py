"""Prediction from a grid, averaged over a few sets of parameters."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from bayesspec.gp.kriging.predictor import Kriging, Moments
from bayesspec.models.field.prediction import Ensemble
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.field_covariance import GridCovariance
from bayesspec.models.lattice.filling import Filler, simulate_grids
from bayesspec.models.lattice.variances import BlockVariances
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar
from bayesspec.runtime.threads import chunks, one_blas_thread, parallel_map, thread_count

_CHUNK = 8192
_ONE_VARIANCE = 20_000  # observed cells, past which the most central parameters give the variance


class GridKriging:
    """Means and draws on the grid's own cells are exact.

    Other targets are kriged from their neighbours, as scattered sites are.
    """

    def __init__(
        self,
        grid: Grid,
        covariance: GridCovariance,
        ensemble: Ensemble,
        scattered: Callable[[], Kriging],
    ) -> None:
        """`scattered` gives the kriging of the cells as sites, which is slow to set up."""
        self._grid, self._cells_of, self._scattered = grid, covariance.cells, scattered
        self._covariances = [covariance.at_lags(theta) for theta in ensemble.theta]
        self._coefficients, self._roots = ensemble.coefficients, ensemble.roots

    @one_blas_thread()
    def predict(
        self,
        points: Array,
        design: Callable[[Array], Array],
        noise: bool,
        draws: int,
        rng: np.random.Generator,
        use: Callable[[Array, Moments], None],
    ) -> None:
        """As `Kriging.predict`."""
        cells, x = self._cells_of(points), design(np.arange(len(points)))
        shape, sets = self._grid.shape, len(self._covariances)
        on_grid = ((cells == np.round(cells)) & (cells >= 0) & (cells < shape)).all(axis=1)
        means, variances = np.zeros((2, sets, len(cells)))
        paths = np.zeros((draws, len(cells)))

        def keep(rows: Array, found: Moments) -> None:
            means[:, rows], variances[:, rows], paths[:, rows] = (
                found.means,
                found.variances,
                found.draws,
            )

        if not on_grid.all():
            self._scattered().predict(points, design, noise, draws, rng, keep)
        flat = np.ravel_multi_index(tuple(cells[on_grid].astype(np.int64).T), shape)
        if len(flat):
            exact = self._latent[:, flat] + self._coefficients @ x[on_grid].T
            paths[:, on_grid] += (exact - means[:, on_grid]).mean(axis=0)
            means[:, on_grid] = exact
            variances[:, on_grid] = self._variances(cells[on_grid], x[on_grid])
        if draws and on_grid.all():
            paths = self._draws(flat, x, noise, draws, rng)
        nuggets = np.array([[covariance.nugget] for covariance in self._covariances])

        def finish(part: slice) -> None:
            rows, trend = np.arange(part.start, part.stop), x[part] @ self._coefficients[0]
            use(rows, Moments(means[:, part], variances[:, part], nuggets, trend, paths[:, part]))

        list(parallel_map(finish, chunks(len(cells), _CHUNK)))

    @cached_property
    def _variances(self) -> BlockVariances:
        used = 1 if self._grid.count > _ONE_VARIANCE else len(self._covariances)
        return BlockVariances(self._grid, self._covariances[:used], self._roots[:used])

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._grid.mask, self._grid.known(), self._covariances[0])

    @cached_property
    def _latent(self) -> Array:
        """The kriged field less its mean, shape (parameter sets, cells)."""
        grid, filler = self._grid, self._filler
        x, y = grid.x(grid.mask), grid.values[grid.mask]

        def solve(k: int) -> Array:
            residuals = grid.spread(y - x @ self._coefficients[k])
            return filler.krige(self._covariances[k], residuals).ravel()

        return np.array(list(parallel_map(solve, range(len(self._covariances)), "Filling")))

    def _draws(
        self, flat: Array, x: Array, noise: bool, count: int, rng: np.random.Generator
    ) -> Array:
        """Each is a simulated field plus the kriging of what it leaves of the data."""
        grid, filler, sets = self._grid, self._filler, len(self._covariances)
        mask = grid.mask
        known_x, y, known = grid.x(mask), grid.values[mask], grid.known()[mask]
        lane_of = rng.permutation(sets)[np.arange(count) % sets]
        out = np.empty((count, len(flat)))

        def condition(job: tuple[int, Array, np.random.Generator]) -> None:
            row, field, own = job
            k = lane_of[row]
            covariance, sd = self._covariances[k], np.sqrt(self._covariances[k].nugget)
            beta = self._coefficients[k] + self._roots[k] @ own.standard_normal(x.shape[1])
            left = (
                y
                - known_x @ beta
                - field[mask]
                - np.sqrt(sd**2 + known) * own.standard_normal(len(y))
            )
            latent = field + filler.krige(covariance, grid.spread(left))
            out[row] = x @ beta + latent.ravel()[flat] + noise * sd * own.standard_normal(len(flat))

        with bar("Drawing", count) as meter:
            for k in np.unique(lane_of):
                rows = np.flatnonzero(lane_of == k)
                fields = simulate_grids(self._covariances[k], len(rows), rng)
                jobs = zip(rows.tolist(), fields, rng.spawn(len(rows)), strict=True)
                while batch := list(islice(jobs, 2 * thread_count())):
                    meter.update(len(list(parallel_map(condition, batch))))
        return out
