"""The joint likelihood of a field's parameters and of the scales s of its terms.

The field's own likelihood integrates the coefficients out at fixed scales s0, near their mode. For
other scales each block's ordinates (see `coefficients`) add

    D_k = sum_i log N(z_i; 0, s_k^2 + m_k / l_i) - log N(z_i; 0, s0_k^2 + m_k / l_i),

where z_i = u_i / l_i, and m_k is their noise over that at the mode. It follows the nugget, the
field and the earlier blocks, each with its share. So it carries the dependence of a group's sd on
the nugget, or of a smooth's on the sill.

Far from the mode m_k is only a guess, and D_k would reward its error without limit. So log m_k
levels off where the ordinates reject it at s0_k, which bounds that reward.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density
from bayesspec.inference.exported import unconstrained
from bayesspec.inference.extension import extended_optimum
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.units import Units
from bayesspec.models.field.likelihood import FieldLikelihood
from bayesspec.models.field.terms.coefficients import BlockOrdinates, CoefficientPosterior
from bayesspec.models.field.terms.working import WorkingData
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property, state_without

_REACH = 3.0  # in the log of the field's part of m, which levels off there or before
_LEAST = 1e-4  # of m


class Expansion(NamedTuple):
    """The vector is the field's unconstrained parameters, the nugget, and each squared scale."""

    centre: Array
    slopes: Array  # (blocks, parameters), as in `NoiseShares`
    field: Array  # its share in each m
    limits: Array  # (blocks, 2) how far the log of m can fall and rise
    linear: Array  # (blocks, 1 + blocks) the slopes of m in the rest of the vector
    saturation: Array  # of each of those, as it grows: the data then bound that block's part
    starts: Array  # of each block's ordinates, and then the end
    weights: Array  # as in `BlockOrdinates`
    information: Array  # this and the next are in units of the scale
    score: Array


class TermsLikelihood(FieldLikelihood):
    def __init__(
        self,
        field: FieldLikelihood,
        names: list[str],
        data: WorkingData,
        posterior: CoefficientPosterior,
        point: Array,
    ) -> None:
        """The `posterior` is at the `field`'s unconstrained `point`. `names` are the scales'."""
        super().__init__(field.priors)
        self._field, self._names = field, names
        density = Density(field.model())
        own, between = data.noise_shares(posterior, density, point), posterior.shared_noise()
        rest, nugget = 1 - between.sum(axis=1), density.values(point)["theta"][-1]
        linear = [rest * own.nugget / (nugget or 1), np.tril(between) / posterior.scales**2]
        each = list(zip(posterior.ordinates, [p.unit for p in posterior.places], strict=True))
        self._expansion = Expansion(
            np.concatenate([point, [nugget], posterior.scales**2]),
            own.slopes,
            rest * own.field,
            np.array([*map(BlockOrdinates.noise_limits, posterior.ordinates, posterior.sds)]),
            np.column_stack(linear),
            np.append(0, posterior.leverages() / posterior.scales**2),
            np.cumsum([0, *(len(ordinates.score) for ordinates, _ in each)]),
            np.array([ordinates.weight for ordinates, _ in each]),
            np.concatenate([ordinates.information * unit**2 for ordinates, unit in each]),
            np.concatenate([ordinates.score * unit for ordinates, unit in each]),
        )
        self._start = dict(zip(names, np.log(posterior.scales), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "_alone")

    @property
    def field(self) -> FieldLikelihood:
        return self._field

    def build(self) -> None:
        self._field.build()
        self._add_scales(self._expansion)

    def optimum(self, model: pm.Model, flat: bool, calibrate: bool) -> Optimum:
        """Calibration is of the field's own likelihood. The scales' needs none."""
        usual = calibrate and not flat
        alone = self._alone if usual else self._field.optimum(self._field.model(), flat, calibrate)
        if alone.adjustment is not None:
            # It moves the point at which the likelihood is evaluated, and m must move with it.
            mode, plain = alone.mode.point, alone.density.reparameterisation
            shift = (
                plain(alone.adjustment.matrix @ mode + alone.adjustment.offset)[0] - plain(mode)[0]
            )
            nuggets = Density(alone.density.model).values(plain(mode)[0] + np.outer([0, 1], shift))
            before, after = nuggets["theta"][:, -1]
            centre, linear = self._expansion.centre.copy(), self._expansion.linear.copy()
            centre[: len(shift)] += shift
            centre[len(shift)] *= (ratio := after / before if before else 1.0)
            linear[:, 0] /= ratio
            with pm.Model(model=None) as model:
                self._field.build_calibrated()
                self._add_scales(self._expansion._replace(centre=centre, linear=linear))
        return extended_optimum(model, alone, self._start, flat)

    def spectrum(self, solution: Solution, curves: dict[str, Array]) -> Spectrum | None:
        return self._field.spectrum(solution, curves)

    def units(self) -> Units | None:
        return self._field.units()

    @cached_property
    def _alone(self) -> Optimum:
        return self._field.optimum(self._field.model(), False, True)

    def _add_scales(self, expansion: Expansion) -> None:
        model = pm.modelcontext(None)
        parts = [unconstrained(model, rv, rv).ravel() for rv in model.free_RVs]
        scales = pt.stack([self.priors.priors.variable(name) for name in self._names])
        parts += [model["theta"][-1:], pm.Deterministic("scales", scales) ** 2]
        pm.Potential("terms", log_likelihood(terms_kernel, pt.concatenate(parts), *expansion))


@kernel
def terms_kernel(
    vector: Array,
    centre: Array,
    slopes: Array,
    field: Array,
    limits: Array,
    linear: Array,
    saturation: Array,
    starts: Array,
    weights: Array,
    information: Array,
    score: Array,
) -> tuple[float, Array]:
    """The sum of the D_k, and its gradient. The arguments are those of `Expansion`."""
    size, value, gradient = slopes.shape[1], 0.0, np.zeros(len(vector))
    for k in range(len(field)):
        log, m = 0.0, 1.0
        for a in range(size):
            log += slopes[k, a] * (vector[a] - centre[a])
        for a in range(linear.shape[1]):
            change = vector[size + a] - centre[size + a]
            m += linear[k, a] * change / (1 + saturation[a] * max(change, 0))
        reach = min(_REACH, limits[k, 0] / (field[k] + _LEAST))
        levelled = np.tanh(log / reach)
        part = field[k] * np.exp(reach * levelled)
        m += part - field[k]
        is_floored, guess = m < _LEAST, max(m, _LEAST)
        excess = 1 + (np.log(guess) / limits[k, int(guess > 1)]) ** 4
        m = guess ** (excess**-0.25)
        new, old, w, by_m = vector[size + 1 + k], centre[size + 1 + k], weights[k], 0.0
        for i in range(starts[k], starts[k + 1]):
            here, there = m + new * information[i], m + old * information[i]
            gain = score[i] ** 2 * (new - old) / (here * there)
            value += (gain - w * np.log(here / there)) / 2
            gradient[size + 1 + k] += (score[i] ** 2 / here - w * information[i]) / (2 * here)
            by_m += ((w - gain) / there - (w + gain) / here) / 2
        if not is_floored:
            by_m *= m / guess * excess**-1.25
            for a in range(size):
                gradient[a] += by_m * part * (1 - levelled**2) * slopes[k, a]
            for a in range(linear.shape[1]):
                growth = max(vector[size + a] - centre[size + a], 0)
                gradient[size + a] += by_m * linear[k, a] / (1 + saturation[a] * growth) ** 2
    return value, gradient
