"""The posterior of a polygon's mean by block kriging, for fits that have a covariance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesspec.data.geometry import EARTH_RADIUS_KM, diameter
from bayesspec.data.responses import Response, read_sizes
from bayesspec.families.base import Family
from bayesspec.gp.kriging.blocks import Blocks, Piece, Sums, Weighted, half_distance, others_around
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.outputs import ErrorShapes, scale_maps
from bayesspec.results.area_nodes import Nodes
from bayesspec.results.averages import Averager
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import parallel_map

_DRAWS = 2000


class LocatedNodes(NamedTuple):
    points: Array
    x: Array
    unseen: Array  # the variance of the effects of groups that are new or not given
    exposure: Array | float  # from an offset


class KrigedField(NamedTuple):
    """A fit's Gaussian field."""

    kriging: Kriging
    locate: Callable[[pd.DataFrame], LocatedNodes]
    scale: ErrorShapes | None
    support: Support
    family: Family | None = None
    response: Response | None = None
    optional: tuple[Any, ...] = ()  # the columns that a target may lack


class _Task(NamedTuple):
    area: int  # among those of the nodes
    number: int  # among the area's pieces
    piece: Piece
    unseen: Array


@dataclass(frozen=True)
class KrigedAverager(Averager):
    latent: KrigedField = field(kw_only=True)

    def defaults(self) -> dict[Any, Any]:
        response = self.latent.response
        sized = response is not None and response.size_name is not None
        found = super().defaults() | dict.fromkeys(self.latent.optional)
        return found | ({response.size_name: 1} if response and sized else {})

    def spacing(self) -> float:
        kriging = self.latent.kriging
        points = kriging.sites.points
        length = half_distance(kriging.kernels[0], points[0], diameter(points))
        return (
            float(np.degrees(length / EARTH_RADIUS_KM))
            if self.geography.placement.lonlat
            else length
        )

    def summaries(self, nodes: Nodes, wanted: Wanted) -> dict[str, Array]:
        if self.geography.link != "identity":
            return super().summaries(nodes, wanted)
        tasks = list(self._tasks(nodes))
        each = parallel_map(self._blocks.sums, [task.piece for task in tasks], "Averaging")
        firsts = np.flatnonzero([task.number == 0 for task in tasks])
        added = (np.add.reduceat(np.array(part), firsts) for part in zip(*each, strict=True))
        sums = [Sums(*parts) for parts in zip(*added, strict=True)]
        means, variances = np.array([(own.means, own.total_variances) for own in sums]).transpose(
            1, 2, 0
        )
        # Bounds hold for a mean, so a total is taken to one and back.
        size = nodes.sums(np.ones(len(nodes.table)))
        law = self.latent.support.predictive(None, Mixture.equal(means / size, variances / size**2))
        found = {name: size * values for name, values in law.summaries().items()}
        if wanted.limit is not None:
            found["exceedance"] = law.exceedance(wanted.limit / size)
        return found

    def separate_draws(self, nodes: Nodes) -> tuple[Array, Array]:
        """The pieces of a polygon are drawn apart, and their sum is widened for what they share."""
        lanes, coefficients = self.latent.kriging.coefficients.shape
        shocks = np.random.default_rng(0).standard_normal((lanes, coefficients, _DRAWS // lanes))
        tasks = list(self._tasks(nodes))

        def draw(task: _Task) -> tuple[Array, float]:
            rng = np.random.default_rng(1 + task.number)
            return self._blocks.draws(task.piece, partial(self._response, task.unseen), shocks, rng)

        draws, shared = np.zeros((shocks[:, 0].size, len(nodes.areas))), np.zeros(len(nodes.areas))
        for task, found in zip(tasks, parallel_map(draw, tasks, "Averaging"), strict=True):
            draws[:, task.area] += found[0]
            shared[task.area] += found[1]
        centre, variance = draws.mean(axis=0), draws.var(axis=0) + 1e-300
        widened = centre + np.sqrt(np.maximum(1 + shared / variance, 0.5)) * (draws - centre)
        bounded = self.geography.link == "logit"
        most = nodes.sums(self._sizes(nodes.table)) if bounded else np.inf
        return np.clip(widened, 0, most), centre

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.latent.kriging)

    def _response(
        self, unseen: Array, mean: Array, variance: Array, nugget: Array
    ) -> Callable[[Array], Array]:
        """The expected reading."""
        family, link = self.latent.family, self.geography.link
        if (
            family is not None and family.name != "gaussian"
        ):  # whose last parameter may be no nugget
            nugget = nugget * family.noise_is_latent
            if link == "logit":
                return partial(family.link.rate, nugget=nugget + unseen)
        return self.latent.support.expected(link, mean, variance, nugget + unseen).back

    def _sizes(self, table: pd.DataFrame) -> Array:
        if (response := self.latent.response) is None:
            return np.ones(len(table))
        return read_sizes(response.family, table, response.size_name, table.index)

    def _tasks(self, nodes: Nodes) -> Iterator[_Task]:
        kriging, (points, x, unseen, exposure) = (
            self.latent.kriging,
            self.latent.locate(nodes.table),
        )
        weights, scale = nodes.weights * exposure * self._sizes(nodes.table), np.ones(len(points))
        if self.latent.scale is not None:
            scale = scale_maps(kriging, points, self.latent.scale)["scale"]
        for area in range(len(nodes.areas)):
            pieces, whole = nodes.pieces(area), slice(*nodes.starts[area : area + 2])
            within = [slice(own.start - whole.start, own.stop - whole.start) for own in pieces]
            errors = Weighted(points[whole], weights[whole] * scale[whole])
            rests = others_around(errors, within, kriging.kernels[0])
            for number, (own, rest) in enumerate(zip(pieces, rests, strict=True)):
                piece = Piece(points[own], x[own], weights[own], scale[own], rest)
                yield _Task(area, number, piece, unseen[own])
