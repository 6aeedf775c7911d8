"""The graph of a `WaveletSpaceTime` with lasting effects, and the fit that it leads to.

    y(s, t) = x'beta + sum_d [a_c + b_c(t)] + noise,   where c is the cell of depth d that holds s

The cells are those of a quadtree. Each has a lasting effect a_c and a changing one b_c, which are
independent between cells, and whose variances depend on the depth (see `laws`). The effects are
integrated out exactly, by one pass over the tree (see `passes`). The graph's "laws" holds the
variances by depth. Its "theta" adds the slopes' change from their estimate within the surveys.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data.calendar import Calendar
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Solution, ensemble_size
from bayesspec.inference.priors import Priors, as_data
from bayesspec.inference.units import Units
from bayesspec.models.form import Draw, Form
from bayesspec.models.sources import TableSource
from bayesspec.models.wavelet.data import Surveys, slopes_within, survey_steps
from bayesspec.models.wavelet.fit import WaveletTimeFit, with_local_scale
from bayesspec.models.wavelet.form import CURVES
from bayesspec.models.wavelet.lasting.cells import level_count
from bayesspec.models.wavelet.lasting.contrasts import contrasts_of
from bayesspec.models.wavelet.lasting.fit import LastingFit
from bayesspec.models.wavelet.lasting.laws import Laws
from bayesspec.models.wavelet.lasting.likelihood import TreeData, tree_likelihood, tree_potential
from bayesspec.models.wavelet.lasting.places import Places
from bayesspec.models.wavelet.lasting.predict import VAGUE, CellPredictor
from bayesspec.models.wavelet.lasting.priors import (
    BEND_TERMS,
    BENDS,
    lasting_priors,
    laws_vector,
    share_variable,
    with_level_slopes,
)
from bayesspec.models.wavelet.lasting.simulate import prior_signal
from bayesspec.models.wavelet.lasting.thinning import likelihood_rows
from bayesspec.models.wavelet.predict import HaarEnsemble
from bayesspec.models.wavelet.priors import forecast_widening, time_priors
from bayesspec.models.wavelet.quadtree import Square, cell_codes
from bayesspec.models.wavelet.time_form import TimeForm
from bayesspec.results.estimates import estimates_of
from bayesspec.runtime.arrays import Array

_MOST_TIMES = 48
_MOST_ENTRIES = 3e7  # sites times surveys squared: about a gigabyte for each thread


def obstacle_to_lasting(
    o: Observations, surveys: Surveys, published: bool, varying: bool
) -> str | None:
    """What rules the lasting effects out, if anything does."""
    times = len(surveys.steps)
    if published:
        return "the published likelihood"
    if varying:
        return "varying="
    if times > _MOST_TIMES:
        return f"more than {_MOST_TIMES} times"
    if len(distinct_sites(o.points)[0]) * times**2 > _MOST_ENTRIES:
        return f"more than {int(_MOST_ENTRIES / times**2):,} sites at {times} times"
    return None


@dataclass(eq=False)
class LastingForm(Form[WaveletTimeFit]):
    observations: Observations
    surveys: Surveys
    calendar: Calendar
    walk: bool  # whether the changing effects are random walks, and not stationary
    shifts: int  # the number of shifted quadtrees that predictions average over
    local_scale: bool
    overrides: Mapping[str, Any] | None  # the user's priors

    def __post_init__(self) -> None:
        o = self.observations
        # The likelihood works on residuals from rough slopes, with the sites in a unit square.
        self._square, self._slopes = Square.about(o.points), slopes_within(o, self.surveys)
        self._residuals = o.y - o.y.mean() - o.x[:, 1:] @ self._slopes
        unit = Places.of(self._square.unit(o.points), self.surveys.survey).unit
        columns = np.column_stack([o.x[:, 1:], self._residuals])
        self._levels, self._sd = level_count(unit), float(o.y.std())
        rows = likelihood_rows(unit, self.surveys)  # a subset, if all would be too slow
        self._fitted_surveys, site = (
            Surveys.of(self.surveys.row_steps[rows]),
            distinct_sites(unit[rows])[1],
        )
        self._data = TreeData.of(unit[rows], self._fitted_surveys, columns[rows], self._levels)
        self._defaults = lasting_priors(
            self._residuals[rows], site, self._fitted_surveys, self.walk
        )
        self._priors = Priors(self._defaults, with_level_slopes(self.overrides, self.walk))

    def as_published(self) -> TimeForm:
        """The paper's dynamics, with those of the priors that it has."""
        shared = time_priors(self._residuals, self.surveys, self.walk, published=True)
        return TimeForm(
            self.observations,
            self.surveys,
            self.calendar,
            walk=self.walk,
            varying=(),
            harmonics=0,
            finest=None,
            shifts=1,
            local_scale=False,
            overrides={k: v for k, v in (self.overrides or {}).items() if k in shared},
        )

    def build(self) -> None:
        named = {name: self._variable(name) for name in self._defaults}
        theta = laws_vector(named, self._levels, (VAGUE * self._sd) ** 2)
        theta = pm.Deterministic("laws", theta)
        if len(self._slopes):
            change = pm.Normal("beta_change", 0, VAGUE, shape=len(self._slopes))
            theta = pt.concatenate([theta, change * as_data(self._sd)])
        pm.Potential("likelihood", tree_potential(self._data, pm.Deterministic("theta", theta)))

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name != "beta_change" or name in draws:
            return draws[name]
        slopes = draws["beta"].reshape(*draws.shape, -1) * self.observations.design.spread
        return (slopes - self._slopes) / self._sd

    def units(self) -> Units:
        """A block is a cell that splits. Its term is the density of its parts' contrasts.

        The first block also takes the density of the surveys' means, so that the terms add up.
        """
        data = self._data
        blocks = np.flatnonzero(np.diff(data.children) > 1)

        def terms(theta: Array, rng: np.random.Generator) -> Array:
            laws, y = data.split(theta)
            covariances = laws.covariances(self._fitted_surveys.steps)
            found = contrasts_of(data.nodes, covariances, laws.nugget, data.site, data.time, y)
            deviance = found.error**2 + np.log(2 * np.pi * found.variance)
            by_block = -np.bincount(data.parent[found.node], deviance, len(data.parent))[blocks] / 2
            by_block[0] += (
                tree_likelihood(theta, *data)[0] - len(y) * np.log(2 * np.pi) / 2 - by_block.sum()
            )
            return by_block

        return Units("block", blocks, terms)

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        steps = survey_steps(self.calendar, source.table[self.calendar.name])
        places = Places.of(self._square.unit(source.points()), Surveys.of(steps).survey)
        laws, codes = Laws.unpack(values["laws"]), cell_codes(places.unit)
        noise = np.sqrt(laws.nugget) * rng.standard_normal(len(codes))
        return source.with_mean(prior_signal(codes, steps, laws, 1, rng)[0] + noise)

    def result(self, solution: Solution, rng: np.random.Generator) -> WaveletTimeFit:
        """The slopes are drawn afresh, since the likelihood may not have used all the rows."""
        o = self.observations
        chosen, weights = solution.representatives(ensemble_size(len(o.y)))
        thetas = chosen["laws"]  # whose first entry is `mean_step`
        thetas[:, 0] *= forecast_widening(solution.method, self._priors, len(self.surveys.steps))
        ensemble = HaarEnsemble(
            theta=thetas,
            departures=np.zeros((len(thetas), 0)),
            slopes=self._slopes[None],
            roots=np.zeros(0),
            harmonics=0,
            shifts=self.shifts,
            published=False,
        )
        predictor = CellPredictor(o, self.surveys, ensemble, region=self._square)
        found = [predictor.regression(Laws.unpack(theta)) for theta in thetas]
        slopes, roots = map(np.array, zip(*found, strict=True))
        posterior = self._dataset(solution.draws(), coefficient_draws(slopes, roots, weights, rng))
        mode = self._dataset(solution.at_mode(), slopes[0])
        curves = solution.thinned(CURVES)["laws"]
        fit = LastingFit(
            _estimates=estimates_of(solution, posterior, mode, BENDS),
            _observations=o,
            _ensemble=replace(ensemble, slopes=slopes, roots=roots),
            _curves=curves,
            _curve_departures=np.zeros((len(curves), 0)),
            _threshold=None,
            _surveys=self.surveys,
            _calendar=self.calendar,
            _varying=(),
        )
        return with_local_scale(fit, self.local_scale)

    def _variable(self, name: str) -> Any:
        if name in ("persistence", "momentum") and name not in (self.overrides or {}):
            return share_variable(name, self._defaults[name])
        return self._priors.variable(name)

    def _dataset(self, values: dict[str, Array], slopes: Array) -> xr.Dataset:
        shape, design = slopes.shape[:-1], self.observations.design
        lead, fixed, dataset = ["chain", "draw"][: len(shape)], self._priors.fixed, xr.Dataset()
        for name in self._defaults:
            curve = (BEND_TERMS,) if name in BENDS else ()
            found = np.full((*shape, *curve), fixed[name]) if name in fixed else values[name]
            dataset[name] = ([*lead, "curve"] if curve else lead, found)
        if len(design.spread):
            dataset["beta"] = ([*lead, "covariate"], slopes / design.spread)
            dataset = dataset.assign_coords(covariate=design.names[1:])
        return dataset
