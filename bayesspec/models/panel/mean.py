"""A panel as independent blocks of stations, each with the columns of the mean that touch it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.models.panel.data import Panel
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record


class Block(NamedTuple):
    stations: Array  # their numbers in the panel
    time: Array  # and the rest, an entry for each observation, in order of time
    station: Array  # within the block
    season: Array
    known: Array  # variance
    rows: Array  # in the panel
    effects: Array  # the number of each column but the last
    columns: Array  # of the design, then the response


@record("panel_mean")
class PanelMean:
    """The linear effects of Deb (2018, eq. 3.3), in this order.

    With `centred`, as published: regional trends, a common trend, covariates, seasons. Otherwise
    each station's departure comes first, regional trends depart from the common one, and there is
    an intercept. Both kinds of departure then have priors.
    """

    panel: Panel
    trends: str | None  # "regional", "common" or None
    centred: bool
    coupled: bool

    @property
    def station_count(self) -> int:
        return 0 if self.centred else len(self.panel.stations)

    @property
    def regional_count(self) -> int:
        count = len(self.panel.regions)
        return count if self.trends == "regional" and count > 1 else 0

    @property
    def has_common(self) -> bool:
        return self.trends is not None and not (self.centred and self.regional_count)

    @property
    def names(self) -> list[str]:
        """Of the effects after the stations'."""
        p = self.panel
        return [
            *(f"trend[{name}]" for name in p.regions[: self.regional_count]),
            *(["trend"] if self.has_common else []),
            *(f"beta[{name}]" for name in p.design.names[self.centred :]),
            *(f"season[{name}]" for name in p.seasons[1:]),
        ]

    @property
    def size(self) -> int:
        return self.station_count + len(self.names)

    @property
    def block_of(self) -> Array:
        return np.zeros_like(self.panel.region) if self.coupled else self.panel.region

    def describe(self) -> str:
        return self.panel.describe(self.coupled and len(self.panel.regions) > 1)

    def design(self, region: Array, time: Array, season: Array, x: Array) -> Array:
        """The columns that `names` lists. Time is scaled so that the fitted period has length 1."""
        scaled = (time / self.panel.time[-1] - 0.5)[:, None]
        regional = scaled * (region[:, None] == np.arange(self.regional_count))
        seasons = season[:, None] == np.arange(1, len(self.panel.seasons))
        return np.hstack([regional, scaled[:, : self.has_common], x[:, self.centred :], seasons])

    def raw_columns(self) -> Array:
        p = self.panel
        return np.column_stack([self.design(p.region[p.station], p.time, p.season, p.x), p.y])

    def columns(self) -> Array:
        """The design after the stations' levels, and then the response, less their `centres`."""
        return self.raw_columns() - self.centres[self.panel.station]

    def residuals(self, effects: Array) -> Array:
        found = self.columns() @ np.append(-effects[self.station_count :], 1)
        return found if self.centred else found - effects[self.panel.station]

    @cached_property
    def lags(self) -> Array:
        """The distances between the stations."""
        return cdist(self.panel.points, self.panel.points)

    @cached_property
    def centres(self) -> Array:
        """What each station's columns have subtracted: their means if centred, else only y's."""
        p = self.panel
        if not self.centred:
            return np.tile(np.append(np.zeros(len(self.names)), p.y.mean()), (len(p.stations), 1))
        sums = [np.bincount(p.station, column, len(p.stations)) for column in self.raw_columns().T]
        return (
            np.array(sums).T / np.maximum(np.bincount(p.station, None, len(p.stations)), 1)[:, None]
        )

    @cached_property
    def blocks(self) -> list[Block]:
        p, blocks = self.panel, []
        columns, known = self.columns(), p.known_variances()
        for stations, rows in self.members():
            local = np.searchsorted(stations, p.station[rows])
            used = np.flatnonzero(columns[rows, :-1].any(axis=0))
            own = stations[: len(stations) * (not self.centred)]
            values = np.hstack(
                [local[:, None] == np.arange(len(own)), columns[rows][:, [*used, -1]]]
            )
            effects, values = (
                np.append(own, self.station_count + used),
                np.ascontiguousarray(values),
            )
            observations = p.time[rows], local, p.season[rows], known[rows], rows
            blocks.append(Block(stations, *observations, effects, values))
        return blocks

    def members(self) -> Iterator[tuple[Array, Array]]:
        """Each block's stations and rows."""
        for k in range(self.block_of.max() + 1):
            inside = self.block_of == k
            yield np.flatnonzero(inside), np.flatnonzero(inside[self.panel.station])


def pack(blocks: Sequence[Block]) -> tuple[Array, ...]:
    """Blocks as a fixed number of arrays, which is what a compiled graph takes."""
    fields = list(zip(*blocks, strict=True))
    ends = np.cumsum([[0, *(array.size for array in field)] for field in fields], axis=1)
    return ends, *(np.concatenate([array.ravel() for array in field]) for field in fields)


def unpack(ends: Array, *fields: Array) -> list[Block]:
    blocks = []
    for k in range(ends.shape[1] - 1):
        block = Block(*(f[e[k] : e[k + 1]] for f, e in zip(fields, ends, strict=True)))
        blocks.append(block._replace(columns=block.columns.reshape(len(block.time), -1)))
    return blocks
