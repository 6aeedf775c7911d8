"""A polygon as weighted nodes: the centroid and the exact area of its part of each small cell."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesspec.data.geo.extra import geo_module
from bayesspec.data.geo.polygons import polygonal
from bayesspec.runtime.arrays import Array

_SITES_A_PIECE = 180
_MOST_FOR_SPACING = 250_000  # nodes in a polygon
_MOST_ALONG = 2000  # nodes along a sliver


class Fineness(NamedTuple):
    """Cells are as small as any of the first three asks."""

    per_site: int  # nodes
    least: int  # nodes in a polygon
    spacing: float = np.inf
    lattice: Array | None = None  # a corner of a grid's cells and their sides, to use instead


class PolygonPiece(NamedTuple):
    """A part of a polygon with few enough sites and nodes for one dense solve."""

    places: Array  # (nodes, 2)
    areas: Array


def pieces_of(shape: Any, sites: Array, fineness: Fineness) -> list[PolygonPiece]:
    """`sites`, shape (n, 2), are sorted by their first coordinate."""
    bounds = np.array(shape.bounds)
    sites = sites[slice(*np.searchsorted(sites[:, 0], bounds[[0, 2]]))]
    for_least = max(np.sqrt(shape.area / fineness.least), _sides(bounds).max() / _MOST_ALONG)
    side = min(for_least, max(fineness.spacing, np.sqrt(shape.area / _MOST_FOR_SPACING)))
    return list(_split(shape, sites, side, fineness))


def _sides(bounds: Array) -> Array:
    return bounds[2:] - bounds[:2]


def _split(shape: Any, sites: Array, side: float, fineness: Fineness) -> Iterator[PolygonPiece]:
    shapely, bounds = geo_module("shapely", "A polygon"), np.array(shape.bounds)
    if fineness.lattice is None:
        sites = sites[((sites >= bounds[:2]) & (sites <= bounds[2:])).all(axis=1)]
        for_sites = np.sqrt(_sides(bounds).prod() / max(fineness.per_site * len(sites), 1e-300))
        counts = np.ceil(_sides(bounds) / min(side, for_sites)).astype(np.int64)
        low, step, most = bounds[:2], _sides(bounds) / counts, fineness.per_site * _SITES_A_PIECE
    else:
        corner, step = fineness.lattice
        first = np.floor((bounds[:2] - corner) / step + 1e-9)
        counts = np.maximum(np.ceil((bounds[2:] - corner) / step - 1e-9) - first, 1)
        low, counts, most = corner + first * step, counts.astype(np.int64), _SITES_A_PIECE
    if counts.astype(float).prod() <= most:
        cells, centroids, shares = _cover(shape, low, step, counts)
        within = centroids if fineness.lattice is None else 0.5
        if len(shares):
            yield PolygonPiece(low + step * (cells + within), shares * step.prod())
        return
    axis = int(counts.argmax())
    for end in (2, 0):
        half = np.concatenate([low - step, low + (counts + 1) * step])
        half[end + axis] = low[axis] + counts[axis] // 2 * step[axis]
        part = polygonal(shapely.intersection(shape, shapely.box(*half)))
        if part.area > 1e-12 * shape.area:
            yield from _split(part, sites, side, fineness)


def _cover(shape: Any, low: Array, step: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The cells that it meets, and its centroid and area in each, in units of a cell.

    By Green's theorem these are integrals along its outline. A stretch of that adds to its own
    cell, and a whole strip to each cell left of it.
    """
    start, stop = _stretches(shape, low, step)
    middle, (dx, dy) = (start + stop) / 2, (stop - start).T
    cell = np.clip(np.floor(middle), 0, counts - 1).astype(np.int64)
    (x, y), flat = (middle - cell).T, np.ravel_multi_index(tuple(cell.T), tuple(counts))

    def total(in_its_cell: Array, in_a_strip: Any) -> Array:
        own, strips = (
            np.bincount(flat, dy * part, counts.prod()).reshape(counts)
            for part in (in_its_cell, in_a_strip)
        )
        return own + np.cumsum(strips[::-1], axis=0)[::-1] - strips

    area = total(x, 1.0)
    moments = total((x**2 + dx**2 / 12) / 2, 0.5), total(x * y + dx * dy / 12, y)
    met = area > max(1e-9 * area.max(), 0)
    centroids = np.column_stack([moment[met] / area[met] for moment in moments])
    return np.argwhere(met), np.clip(centroids, 0, 1), area[met]


def _stretches(shape: Any, low: Array, step: Array) -> tuple[Array, Array]:
    """The ends of its edges, anticlockwise and in cells, cut wherever they cross to another."""
    shapely = geo_module("shapely", "A polygon")
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(shape)))  # shells run clockwise
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, joined = (corners - low) / step, ring[1:] == ring[:-1]
    start, span = corners[1:][joined], (corners[:-1] - corners[1:])[joined]
    edges = [np.arange(len(start))] * 2
    shares = [np.zeros(len(start)), np.ones(len(start))]
    for own, length in zip(start.T, span.T, strict=True):
        first = np.floor(np.minimum(own, own + length)) + 1
        crossed = np.maximum(np.ceil(np.maximum(own, own + length)) - first, 0).astype(np.int64)
        edge = np.repeat(edges[0], crossed)
        line = first[edge] + np.arange(len(edge)) - np.searchsorted(edge, edge)
        edges.append(edge)
        shares.append((line - own[edge]) / length[edge])
    edge, share = np.concatenate(edges), np.concatenate(shares)
    order = np.lexsort([share, edge])
    edge, share = edge[order], share[order]
    cuts, joined = start[edge] + share[:, None] * span[edge], edge[1:] == edge[:-1]
    return cuts[:-1][joined], cuts[1:][joined]
