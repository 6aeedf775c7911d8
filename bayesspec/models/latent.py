"""The form of a field that is seen through a family, at scattered sites or on a grid."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesspec.data.censoring import detection_limits
from bayesspec.data.design import Design
from bayesspec.families.base import Family, Rows
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.latent.emulation import Emulation, split_noise
from bayesspec.gp.latent.emulator import vectors_of
from bayesspec.gp.latent.layout import Layout
from bayesspec.gp.latent.posterior import LatentPosterior, observe
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Latent, Settled
from bayesspec.gp.parts import require_flat_allowed
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Peak, Solution, ensemble_size
from bayesspec.models.form import Draw, Form
from bayesspec.results.estimates import Estimates, estimates_of
from bayesspec.results.fit import F
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.threads import one_blas_thread

NO_PROCEDURE = (
    "No paper's procedure applies to a family or to censored data. Use map() or sample()."
)
_SLOPE_SD = 5.0  # for a covariate's sd, in the latent field's typical sds
_UNBOUNDED = 0.1  # the share of that prior's variance that a coefficient keeps
_CURVES = 200


class LatentParts(NamedTuple):
    """What a fit is made of. The arrays have a row for each parameter set, or for each draw."""

    estimates: Estimates
    posterior: LatentPosterior
    layout: Layout
    parameters: Array
    coefficients: Array
    roots: Array
    dense: bool
    curves: Array
    spectrum: Spectrum


def latent_data(family: type[Family], points: Array, x: Array, rows: Rows, dense: bool) -> Latent:
    """The intercept's prior is flat. The slopes' is wide, and keeps them finite."""
    level = float(np.median(rows.y))
    if family.link.name != "identity":
        total = Rows.of(np.array([rows.y.sum()]), np.array([rows.size.sum()]))
        level = float(family(1.0, 1.5, rows.y.mean()).knee(total).centre[0])
    scale = 4 * rows.y.var() if family.link.name == "identity" else 1.0
    prior = np.append(0, np.full(x.shape[1] - 1, 1 / (scale * _SLOPE_SD**2)))
    return Latent(points, x, rows, level, prior, dense)


def _separating(family: type[Family], rows: Rows, x: Array) -> Array:
    """The columns with only least values on one side of a threshold, and greatest on the other."""
    above_least = x[~(rows.below | (family.has_zeros & (rows.y == 0)))]
    below_greatest = x[~((family.link.name == "logit") & (rows.y == rows.size))]
    rising = below_greatest.max(axis=0) <= above_least.min(axis=0)
    return rising | (above_least.max(axis=0) <= below_greatest.min(axis=0))


class LatentForm(Form[F]):
    def __init__(
        self,
        data: Latent,
        priors: FamilyPriors,
        layout: Layout,
        design: Design,
        order: Array | None = None,
    ) -> None:
        """`order` takes the rows to the order of the model's source."""
        self._emulation, self._design = Emulation(data, priors, layout), design
        self._order = slice(None) if order is None else order

    @abstractmethod
    def fit_of(self, parts: LatentParts) -> F: ...

    def build(self) -> None:
        with one_blas_thread():
            self._emulation.design.emulator.build()

    def start(self, density: Density) -> Array:
        return self._emulation.design.mode

    def peak(self, flat: bool, calibrate: bool) -> Peak:
        if flat:
            require_flat_allowed(self._emulation.priors.covariance)
        return super().peak(flat, calibrate)

    def straighten(self, density: Density, x: Array) -> Shear | None:
        return self._emulation.design.emulator.straighten(density, x)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        return self._emulation.priors.covariance.free_variable(name, draws)

    def shows_direction(self, points: Array, covariance: MaternPriors) -> bool:
        """Whether the pseudo-data at `points` call for this anisotropic covariance."""
        search = self._emulation.search
        columns, noise = self._emulation.pseudo_data(search.points[-1].vector, search.settled)
        return DirectionPilot(points, columns[:, 0], noise, covariance).shows_direction

    def result(self, solution: Solution, rng: np.random.Generator) -> F:
        emulation, data = self._emulation, self._emulation.data
        count = ensemble_size(len(data.x))
        sets, kept, weights = solution.regression_sets(count, laplace=count // 2)  # each is dear
        vectors = vectors_of(sets)
        settled = [emulation.settle(vector) for vector in vectors]
        coefficients = np.array([own.coefficients for own in settled])
        roots = np.array([own.root for own in settled])
        mode, draws = solution.at_mode(), solution.draws()

        def named(values: dict[str, Array], beta: Array) -> xr.Dataset:
            found = emulation.priors.dataset(values, mode["theta"])
            found["beta"] = (("chain", "draw", "covariate")[-beta.ndim :], beta)
            return found.assign_coords(covariate=self._design.names)

        beta = self._design.coefficients(coefficient_draws(coefficients, roots, weights, rng))
        estimates = estimates_of(
            solution,
            named(draws, beta),
            named(mode, self._design.coefficients(coefficients[0])),
            emulation.priors.covariance.hidden,
            (*emulation.search.problems, *emulation.design.problems, *self._separation(roots[0])),
        )
        curves, whittle = solution.thinned(_CURVES)["theta"], emulation.design.emulator.whittle
        expected = np.array([whittle.likelihood.expected(theta) for theta in curves])
        squares = whittle.likelihood.ordinates.gram[:, 0, 0]
        parts = LatentParts(
            estimates,
            self._posterior(vectors[:kept], settled[:kept]),
            emulation.search.layout,
            vectors[:kept, :-1].copy(),
            coefficients[:kept],
            roots[:kept],
            data.dense,
            curves,
            Spectrum.from_bands(*whittle.likelihood.bands(), squares, expected),
        )
        return self.fit_of(parts)

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        """The mean is the fitted one. A value below its row's limit becomes that limit."""
        emulation, (rows, x) = self._emulation, (self._emulation.data.rows, self._emulation.data.x)
        layout, beta = emulation.search.layout, emulation.search.settled.coefficients
        smooth = layout.kernel(np.append(values["theta"][:-1], 0))
        field = x @ beta + matern_fields(layout.points, smooth, 1, rng)[:, 0]
        y = observe(emulation.family(vectors_of(values)), field, rows.size, rng)
        truth = zip(self._design.names, self._design.coefficients(beta), strict=True)
        y = np.maximum(y, detection_limits(rows.y, rows.below))
        return y[self._order], {f"beta[{name}]": value for name, value in truth}

    def _posterior(self, vectors: Array, settled: list[Settled]) -> LatentPosterior:
        emulation, first = self._emulation, settled[0]
        family, average = emulation.family(vectors[0]), emulation.family(vectors.mean(axis=0))
        noise = split_noise(family, first.tilt.pseudo.variance)
        points, x = emulation.search.layout.points, emulation.data.x
        sites = Sites(points, x, first.field, noise, nugget=family.noise)
        values = [
            own.field
            + (sites.columns[:, :-1] @ own.coefficients)[sites.place]
            + sites.noise.variance(vector[-2])[sites.place] * own.pull
            for vector, own in zip(vectors, settled, strict=True)
        ]
        parameters = np.array([average.noise, average.shape, average.unit])
        return LatentPosterior(family.name, parameters, *noise, np.array(values), *first.cavity)

    def _separation(self, root: Array) -> tuple[str, ...]:
        data, family = self._emulation.data, self._emulation.priors.family
        loose = (root**2).sum(axis=1) * data.prior > _UNBOUNDED  # as when several separate jointly
        loose[1:] |= _separating(family, data.rows, data.x[:, 1:])
        if not loose.any():
            return ()
        return (
            f"The data do not bound the coefficient of "
            f"{listing(np.array(self._design.names)[loose].tolist())}, as happens under perfect "
            "separation: only its prior keeps it finite. Leave it out, or merge its levels.",
        )
