"""How far the tiles' ordinates are from independent.

For Gaussian ordinates d, two weighted sums of squares have the covariance

    Cov(sum_i a_i d_i^2, sum_j b_j d_j^2) = 2 sum_ij a_i b_j Cov(d_i, d_j)^2.

The Whittle likelihood keeps the terms with i = j, and the rest is the "excess" here. It is summed
over a fixed, stratified sample of pairs of tiles, so the cost does not grow with the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, product

import numpy as np

from bayesspec.data.partition import Tile
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.parts import Noise
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import offload, offloading_map
from bayesspec.runtime.lazy import cached_property

_PROBES_PER_LEVEL = 20
_NEAREST = 9
_ROUGHLY = 4  # one tile in so many
_STRATUM_GROWTH = 1.6

Partners = list[tuple[int, float]]  # tile numbers, each with the number of pairs it stands for


@dataclass(frozen=True)
class Probe:
    """A sampled tile, whose ordinates are `waves`' times its values."""

    rows: Array
    points: Array
    noise: Noise
    waves: Array
    bands: Array  # the band of each wave
    unit: Array  # of each row: the clump of sites on which the waves are constant
    level: int

    @cached_property
    def from_afar(self) -> tuple[Array, Array]:
        """The points and the waves, with each unit's rows merged at their centroid."""
        starts = np.flatnonzero(np.diff(self.unit, prepend=-1))
        sizes = np.diff(starts, append=len(self.unit))[:, None]
        return np.add.reduceat(self.points, starts) / sizes, np.add.reduceat(self.waves, starts)

    def shared_rows(self, other: "Probe") -> tuple[Array, Array]:
        """The places, here and in the `other`, of the rows that both have."""
        if other.level == self.level and other.rows[0] != self.rows[0]:  # a level is disjoint
            return self.rows[:0], other.rows[:0]
        order = other._by_row
        place = order[np.minimum(other.rows.searchsorted(self.rows, sorter=order), len(order) - 1)]
        ours = np.flatnonzero(other.rows[place] == self.rows)
        return ours, place[ours]

    @cached_property
    def _by_row(self) -> Array:
        return np.argsort(self.rows)


@dataclass(frozen=True)
class Dependence:
    probes: dict[int, Probe]
    pairs: dict[int, Partners]  # both are by tile number

    def roughly(self) -> "Dependence":
        """From fewer of the sampled tiles, which is enough for a check's degrees of freedom."""
        pairs = {}
        for _, of_level in groupby(self.pairs, lambda tile: self.probes[tile].level):
            tiles = list(of_level)
            kept = tiles[_ROUGHLY // 2 :: _ROUGHLY] if len(tiles) >= _PROBES_PER_LEVEL else tiles
            for tile in kept:
                pairs[tile] = [(t, count * len(tiles) / len(kept)) for t, count in self.pairs[tile]]
        return Dependence(self.probes, pairs)

    def excess(self, kernel: Kernel, weights: Array) -> Array:
        """What dependence adds to the covariance of sums of squared ordinates.

        Column k of `weights`, shape (bands, sums), weights each band's squares in sum k.
        """
        return self.matrix_excess([kernel], np.ones((2, 1, 1)), weights[:, None, None])

    def matrix_excess(self, kernels: Sequence[Kernel], coregion: Array, weights: Array) -> Array:
        """`excess` for several variables, with `weights` of shape (bands, a, a, sums).

        Their covariance is the sum of each kernel, and last the first kernel's nugget, times its
        matrix in `coregion`.
        """
        known = next(iter(self.probes.values())).noise.known
        if known.ndim > 1:  # a further term for each variable
            alone = np.eye(coregion.shape[1])
            coregion = np.concatenate([coregion, alone[:, None] * alone[..., None]])
        mixed = np.einsum("buvk,cvw->cbuwk", weights, coregion)

        def around(tile: int) -> Array:
            partners = [(self.probes[t], count, t == tile) for t, count in self.pairs[tile]]
            return offload(_excess_around, self.probes[tile], partners, kernels, mixed)

        half = sum(offloading_map(around, list(self.pairs), "Calibrating"), np.zeros((1, 1)))
        return half + half.T


def _excess_around(
    here: Probe, partners: list[tuple[Probe, float, bool]], kernels: Sequence[Kernel], mixed: Array
) -> Array:
    """Each partner comes with the number of pairs that it stands for, and whether it is `here`."""
    flat = mixed.reshape(*mixed.shape[:2], -1)
    total = np.zeros((len(mixed), here.waves.shape[1], flat.shape[2]))

    def add(parts: list[Array], weights: Array) -> None:
        for c, d in product(range(len(parts)), repeat=2):
            total[c] += (parts[c] * parts[d]) @ weights[d]

    apart = []
    for there, count, same in partners:
        ours, theirs = here.shared_rows(there)
        if not len(ours):
            apart.append((there, count))
            continue
        parts = [here.waves.T @ k.matrix(here.points, there.points) @ there.waves for k in kernels]
        share, known = here.noise.at(ours)  # of the sites that both tiles have
        nugget = share * kernels[0].noise(here.points[ours])
        for noise in [nugget, *known.T] if known.ndim > 1 else [nugget + known]:
            parts.append((here.waves[ours].T * noise) @ there.waves[theirs])
        if same:
            parts = [part - np.diag(np.diag(part)) for part in parts]
        add(parts, count * flat[:, there.bands])
    if apart:
        others = [there for there, _ in apart]
        counts = np.repeat([count for _, count in apart], [len(there.bands) for there in others])
        weights = counts[:, None] * flat[:, np.concatenate([there.bands for there in others])]
        add([_covariances_from_afar(here, others, kernel) for kernel in kernels], weights)
    sums = mixed.shape[-1]
    return mixed[:, here.bands].swapaxes(2, 3).reshape(-1, sums).T @ total.reshape(-1, sums)


def _covariances_from_afar(here: Probe, others: list[Probe], kernel: Kernel) -> Array:
    """Of the ordinates `here` with those of all the `others`, side by side."""
    (own_points, own_waves), afar = here.from_afar, [there.from_afar for there in others]
    with_points = (
        kernel.matrix(np.concatenate([points for points, _ in afar]), own_points) @ own_waves
    )
    starts = accumulate((len(points) for points, _ in afar), initial=0)
    each = zip(afar, starts, strict=False)
    return np.concatenate(
        [waves.T @ with_points[at : at + len(waves)] for (_, waves), at in each]
    ).T


def sample_pairs(points: Array, tiles: list[Tile]) -> dict[int, Partners]:
    """For some tiles of each level: all near tiles and a few far ones, at that level and above."""
    sizes = np.array([len(tile.rows) for tile in tiles])
    in_order = points[np.concatenate([tile.rows for tile in tiles])]
    centres = np.add.reduceat(in_order, np.cumsum(sizes) - sizes) / sizes[:, None]
    level_of = np.array([tile.level for tile in tiles])
    levels = [np.flatnonzero(level_of == level) for level in range(level_of.max() + 1)]
    pairs: dict[int, Partners] = {}
    for level, members in enumerate(levels):
        groups = len({tiles[member].group for member in members})
        count = min(len(members), groups * -(-_PROBES_PER_LEVEL // groups))
        share = len(members) / count
        for tile in members[((np.arange(count) + 0.5) * share).astype(int)]:
            pairs[tile] = []
            for others in levels[level:]:
                distance = np.linalg.norm(centres[others] - centres[tile], axis=1)
                distance = np.round(distance / (distance.max() or 1), 7)  # ties survive rounding
                ranked = others[np.lexsort([others != tile, distance])]
                both_orders = 1 if others is members else 2
                pairs[tile] += [
                    (ranked[rank], share * both_orders * width)
                    for rank, width in _strata(len(others))
                ]
    return pairs


def _strata(total: int) -> list[tuple[int, int]]:
    """The middle rank and the width of strata that cover all ranks."""
    strata, start = [], 0
    while start < total:
        single = start < _NEAREST or total <= 2 * _NEAREST
        stop = start + 1 if single else min(int(start * _STRATUM_GROWTH), total)
        strata.append(((start + stop - 1) // 2, stop - start))
        start = stop
    return strata
