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
    link: str  # or the transform
    family: Family | None = None
    response: Response | None = None
    optional: tuple[Any, ...] = ()  # the columns that a target may lack

    def expected(
        self, unseen: Array, mean: Array, variance: Array, nugget: Array
    ) -> Callable[[Array], Array]:
        """The map from the field to the expected reading."""
        if self.family is not None and self.family.name != "gaussian":
            nugget = nugget * self.family.noise_is_latent  # or else it is a dispersion
            if self.link == "logit":
                return partial(self.family.link.rate, nugget=nugget + unseen)
        return self.support.expected(self.link, mean, variance, nugget + unseen).back


class _Task(NamedTuple):
    area: int  # among those of the nodes
    number: int  # among the area's pieces
    piece: Piece
    unseen: Array


@dataclass(frozen=True)
class KrigedAverager(Averager):
    latent: KrigedField = field(kw_only=True)
    presence: KrigedField | None = None  # under a delta family, which multiplies the other

    def defaults(self) -> dict[Any, Any]:
        response = self.latent.response
        sized = response is not None and response.size_name is not None
        found = super().defaults() | dict.fromkeys(self.latent.optional)
        return found | ({response.size_name: 1} if response and sized else {})

    def spacing(self) -> float:
        each = [(own.kriging.kernels[0], own.kriging.sites.points) for own in self._factors]
        length = min(half_distance(kernel, points[0], diameter(points)) for kernel, points in each)
        return (
            float(np.degrees(length / EARTH_RADIUS_KM))
            if self.geography.placement.lonlat
            else length
        )

    def summaries(self, nodes: Nodes, wanted: Wanted) -> dict[str, Array]:
        if self.geography.link != "identity":
            return super().summaries(nodes, wanted)
        tasks = self._tasks(nodes)[0]
        each = parallel_map(self._blocks[0].sums, [task.piece for task in tasks], "Averaging")
        firsts = np.flatnonzero([task.number == 0 for task in tasks])
        added = (np.add.reduceat(np.array(part), firsts) for part in zip(*each, strict=True))
        sums = [Sums(*parts) for parts in zip(*added, strict=True)]
        means, variances = np.array([(own.means, own.total_variances) for own in sums]).transpose(
            1, 2, 0
        )
        # Bounds hold for a mean, so a total is taken to one and back.
        size = nodes.sums(np.ones(len(nodes.table)))
        law = self.latent.support.predictive(None, Mixture.equal(means / size, variances / size**2))
        of_mean = law.summaries(wanted._replace(limit=None))
        found = {name: size * values for name, values in of_mean.items()}
        if wanted.limit is not None:
            found["exceedance"] = law.exceedance(wanted.limit / size)
        return found

    def separate_draws(self, nodes: Nodes) -> tuple[Array, Array]:
        """The pieces of a polygon are drawn apart, and their sum is widened for what they share."""
        rng, tasks = np.random.default_rng(0), list(zip(*self._tasks(nodes), strict=True))
        shapes = [own.kriging.coefficients.shape for own in self._factors]
        shocks = [rng.standard_normal((lanes, size, _DRAWS // lanes)) for lanes, size in shapes]
        pairing = rng.permutation(min(own[:, 0].size for own in shocks))  # of two fields' draws

        def draw(each: tuple[_Task, ...]) -> tuple[Array, float]:
            piece, rng = each[0].piece, np.random.default_rng(1 + each[0].number)
            first, *others = (
                blocks.draws(task.piece, partial(own.expected, task.unseen), normals, rng)
                for own, blocks, task, normals in zip(
                    self._factors, self._blocks, each, shocks, strict=True
                )
            )
            values, terms = first.draws, [(first.slopes, first.shared)]
            for other in others:  # by the product rule
                terms = [
                    (first.slopes * other.draws.mean(axis=0), first.shared),
                    (other.slopes * values.mean(axis=0), other.shared),
                ]
                values = values[: len(pairing)] * other.draws[pairing]
            errors = piece.weights * piece.scale
            shared = sum(np.average(slopes, weights=errors) ** 2 * own for slopes, own in terms)
            return values @ piece.weights, shared

        draws, shared = np.zeros((len(pairing), len(nodes.areas))), np.zeros(len(nodes.areas))
        for (task, *_), found in zip(tasks, parallel_map(draw, tasks, "Averaging"), strict=True):
            draws[:, task.area] += found[0]
            shared[task.area] += found[1]
        centre, variance = draws.mean(axis=0), draws.var(axis=0) + 1e-300
        widened = centre + np.sqrt(np.maximum(1 + shared / variance, 0.5)) * (draws - centre)
        bounded = self.geography.link == "logit"
        most = nodes.sums(self._sizes(nodes.table)) if bounded else np.inf
        return np.clip(widened, 0, most), centre

    @property
    def _factors(self) -> list[KrigedField]:
        return [self.latent] if self.presence is None else [self.latent, self.presence]

    @cached_property
    def _blocks(self) -> list[Blocks]:
        return [Blocks(own.kriging) for own in self._factors]

    def _sizes(self, table: pd.DataFrame) -> Array:
        if (response := self.latent.response) is None:
            return np.ones(len(table))
        return read_sizes(response.family, table, response.size_name, table.index)

    def _tasks(self, nodes: Nodes) -> list[list[_Task]]:
        """For each of the factors."""
        located = [own.locate(nodes.table) for own in self._factors]
        weights = nodes.weights * located[0].exposure * self._sizes(nodes.table)
        each = zip(self._factors, located, strict=True)
        return [list(_tasks(own, at, nodes, weights)) for own, at in each]


def _tasks(latent: KrigedField, at: LocatedNodes, nodes: Nodes, weights: Array) -> Iterator[_Task]:
    kriging, (points, x, unseen, _), scale = latent.kriging, at, np.ones(len(weights))
    if latent.scale is not None:
        scale = scale_maps(kriging, points, latent.scale)["scale"]
    for area in range(len(nodes.areas)):
        pieces, whole = nodes.pieces(area), slice(*nodes.starts[area : area + 2])
        within = [slice(own.start - whole.start, own.stop - whole.start) for own in pieces]
        errors = Weighted(points[whole], weights[whole] * scale[whole])
        rests = others_around(errors, within, kriging.kernels[0])
        for number, (own, rest) in enumerate(zip(pieces, rests, strict=True)):
            piece = Piece(points[own], x[own], weights[own], scale[own], rest)
            yield _Task(area, number, piece, unseen[own])
