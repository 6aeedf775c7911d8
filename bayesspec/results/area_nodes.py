"""Polygons as a table of weighted targets, with all that a fit needs to predict there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from bayesspec.data.files.rasters import is_raster_file
from bayesspec.data.geo.distortion import true_areas
from bayesspec.data.geo.layers import Layer, is_raster
from bayesspec.data.geo.polygons import Polygons
from bayesspec.data.geo.quadrature import Fineness, PolygonPiece, pieces_of
from bayesspec.data.tables import Gaps
from bayesspec.results.geography import Geography
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import listing


class OwnCovariates(NamedTuple):
    """Those that a fit knows at any of its places, as a grid does."""

    names: tuple[Any, ...]
    at: Callable[[pd.DataFrame], Mapping[Any, pd.Series]]  # the rows of a table of coordinates


class Nodes(NamedTuple):
    """Of some polygons, one after another. Nodes that lack a covariate are left out."""

    areas: Array  # the numbers of those polygons that have any
    extents: Array  # the area that each one's nodes stand for
    shares: Array  # that over its whole area
    table: pd.DataFrame
    weights: Array  # they sum to one, or for a total to the extent
    starts: Array  # of each polygon's nodes, and then the end
    piece_starts: Array  # likewise, of their pieces

    def sums(self, values: Array) -> Array:
        """Weighted, along the last axis."""
        return np.add.reduceat(values * self.weights, self.starts[:-1], axis=-1)

    def pieces(self, k: int) -> list[slice]:
        """The nodes of each piece of the kth polygon."""
        first, last = np.searchsorted(self.piece_starts, self.starts[k : k + 2])
        return [slice(*self.piece_starts[j : j + 2]) for j in range(first, last)]


@dataclass(frozen=True)
class NodeMaker:
    polygons: Polygons
    geography: Geography
    sources: Mapping[Any, Any]  # by column: a value, a `Layer`, or a Series with one for each area
    own_covariates: OwnCovariates | None
    total: bool
    gaps: Gaps

    @property
    def finest_raster(self) -> float:
        layers = (own for own in self.sources.values() if isinstance(own, Layer))
        return min((own.cell_size(self.geography.placement.crs) for own in layers), default=np.inf)

    def batches(self, fineness: Fineness, size: float) -> Iterator[Nodes]:
        """Each has about `size` nodes, or else one polygon."""
        cells, waiting, count = self.geography.cells, dict[int, list[PolygonPiece]](), 0
        fineness = fineness._replace(lattice=cells)
        for number, shape in enumerate(self.polygons.shapes):
            if cells is not None:
                require_rows(int(shape.area / cells[1].prod()), "cells in a polygon")
            waiting[number] = pieces_of(shape, self._sites, fineness)
            count += sum(len(piece.areas) for piece in waiting[number])
            if count >= size or number == len(self.polygons.shapes) - 1:
                if count and len((nodes := self._nodes(waiting)).areas):
                    yield nodes
                waiting, count = {}, 0

    @cached_property
    def _sites(self) -> Array:
        """Sorted along the first axis, with every longitude in each convention."""
        sites = self.geography.sites
        if self.geography.placement.lonlat:
            sites = np.vstack([sites + np.array([turn, 0]) for turn in (-360, 0, 360)])
        return sites[np.argsort(sites[:, 0])]

    def _nodes(self, cut: dict[int, list[PolygonPiece]]) -> Nodes:
        pieces = [piece for own in cut.values() for piece in own]
        places, sizes = map(np.concatenate, zip(*pieces, strict=True))
        piece = np.repeat(np.arange(len(pieces)), [len(own.areas) for own in pieces])
        owner = np.repeat(list(cut), [len(own) for own in cut.values()])[piece]
        placement = self.geography.placement
        sizes = sizes * true_areas(places, placement.crs, placement.lonlat)
        table = self._table(places, owner)
        kept = ~self.gaps.costly(table, are_cells=True).any(axis=1).to_numpy()
        whole = np.bincount(owner, sizes)
        areas, starts, place = np.unique(owner[kept], return_index=True, return_inverse=True)
        extents = np.bincount(place, sizes[kept])
        weights = sizes[kept] if self.total else sizes[kept] / extents[place]
        piece_starts = np.unique(piece[kept], return_index=True)[1]
        ends = (np.append(own, len(weights)) for own in (starts, piece_starts))
        return Nodes(areas, extents, extents / whole[areas], table[kept], weights, *ends)

    def _table(self, places: Array, owner: Array) -> pd.DataFrame:
        placement = self.geography.placement
        table = pd.DataFrame(dict(zip(placement.axes, places.T, strict=True)))
        # A raster comes last, since it may need the time.
        for name, source in sorted(self.sources.items(), key=lambda own: isinstance(own[1], Layer)):
            if isinstance(source, Layer):
                source = source.column(table, places, placement.crs)
            elif isinstance(source, pd.Series):
                source = source.take(owner).set_axis(table.index)
            table[name] = source
        if self.own_covariates is not None:
            for name, column in self.own_covariates.at(table).items():
                table[name] = table.get(name, column)
        return table


def read_sources(
    at: Mapping[Any, Any],
    columns: pd.DataFrame,
    layers: Sequence[Layer],
    needs: Sequence[Any],
    defaults: Mapping[Any, Any],
) -> dict[Any, Any]:
    """Where each of `needs` and `defaults` comes from. `at` goes first, and then the areas.

    A column of the areas never replaces a default number, as their `area` might an exposure.
    """
    names = [*needs, *defaults]
    if unused := [name for name in at if name not in names]:
        takes = f"It takes {listing(names)}." if names else "Leave at out."
        raise ValueError(f"at has {listing(unused)}, which the fit does not use. {takes}")
    found = dict(defaults) | {layer.name: layer for layer in layers}
    found |= {
        name: columns[name] for name in names if name in columns and defaults.get(name) is None
    }
    for name, given in at.items():
        if is_raster(given) or (isinstance(given, str) and is_raster_file(given)):
            given = replace(Layer.of(name, given), classes=False)  # the fit knows whether they are
        elif is_list_like(given):
            raise ValueError(
                f"at[{name!r}] must be one value or a raster. For one for each polygon, give the "
                "areas a column."
            )
        found[name] = given
    if missing := [name for name in needs if name not in found]:
        raise ValueError(
            f"An average needs {listing(missing)} too. Give a value or a raster, as in "
            f"at={{{missing[0]!r}: ...}}, or give the areas a column of that name."
        )
    return {name: source for name, source in found.items() if source is not None}
