"""A field on empirical Haar wavelets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesspec.data.geo.sources import read_places
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations, read_observations
from bayesspec.inference.priors import Priors, normal
from bayesspec.models.base import Model
from bayesspec.models.sources import TableSource, snapshot
from bayesspec.models.wavelet import likelihood as haar
from bayesspec.models.wavelet.covariance import FREE_LEVELS
from bayesspec.models.wavelet.fit import WaveletFit
from bayesspec.models.wavelet.form import NAMES, WaveletForm
from bayesspec.models.wavelet.priors import level_priors
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.runtime.messages import (
    is_number,
    listing,
    read_switch,
    require_choice,
    require_count,
)

if TYPE_CHECKING:
    from bayesspec.runtime.types import CRS, Covariates, Name, PriorsLike, TableLike

SHIFTS = 32


class WaveletField(Model[WaveletFit]):
    """A linear mean, plus empirical Haar wavelets with independent coefficients, plus a nugget.

    A coefficient of level k has variance scale * (k + 1)^-decay (Matsuda 2014, eq. 4).

    Parameters
    ----------
    data
        A data frame, a GeoDataFrame of points, or a raster. Rows with a missing value in a column
        that is used are dropped.
    value, coords
        The names of the response, and of one or two coordinates unless the data have their own.
    law
        "power", or "free" to let each level's variance depart from the power law.
    likelihood
        "exact" uses all levels. "published" is eq. (8), and predicts by eq. (10). Calibration
        then removes the bias that comes of taking level q as pure noise.
    levels
        The (p, q) of the published likelihood. By default a cell of level q holds about a site.
    shifts
        How many shifted partitions predictions average over: 32, or 1 if published.
    local_scale
        Whether the errors of predictions get a local scale, skew and heavy tails, which are
        learned by holding out sites. They do by default, but never if published.
    covariates, transform, lonlat, crs
        As for `MaternField`.
    priors
        For "scale", "decay", "nugget" or the free law's "departure_step": a number that fixes
        it, a (low, high) 95% interval, or a distribution such as `pm.Gamma.dist(2, 1)`.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.WaveletField(soil, "zinc", ("x", "y"), transform="log")
    >>> list(model.map().predict(soil[:3]))
    ['mean', 'sd', 'lower', 'upper', 'median']
    """

    _form: WaveletForm

    def __init__(
        self,
        data: "TableLike",
        value: "Name",
        coords: "Sequence[Name] | None" = None,
        *,
        law: str = "power",
        likelihood: str = "exact",
        levels: tuple[int, int] | None = None,
        shifts: int | None = None,
        local_scale: bool | None = None,
        covariates: "Covariates" = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: "PriorsLike | None" = None,
        crs: "CRS | None" = None,
    ) -> None:
        plain, georeference = read_places(data, value, coords, covariates, lonlat, crs, transform)
        plain["covariates"].require_fixed()
        reading = snapshot(**plain)
        self._arguments = reading | snapshot(law=law, likelihood=likelihood, levels=levels)
        self._arguments |= snapshot(shifts=shifts, local_scale=local_scale, priors=priors, crs=crs)
        require_choice("law", law, ("power", "free"))
        published, shifts = read_options(likelihood, levels, shifts)
        local_scale = read_local_scale(local_scale, published)
        if levels is not None:
            haar.require_levels(levels)
        self._observations = o = read_observations(**reading, flat=True, georeference=georeference)
        Square.about(o.points)
        self._levels = levels
        defaults = level_priors(float(o.residuals().var()), published)
        if law == "free":
            defaults["departure_step"] = normal(0.0, 0.7, (FREE_LEVELS,))
        levels = self._chosen_levels(None, None) if published else None
        chosen = Priors(defaults, priors)
        self._form = WaveletForm(o, chosen, law == "free", levels, shifts, local_scale)

    def __repr__(self) -> str:
        return f"<WaveletField of {self._observations.describe()}>"

    def classical(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        threshold: float | str | None = None,
        min_decay: float = 1.0,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> WaveletFit:
        """The estimator of eqs. (8) and (9), which predicts by eq. (10). It has no standard errors.

        Parameters
        ----------
        p, q
            Levels up to p are fitted, and level q is taken as pure noise.
        threshold
            Predict instead from the coefficients larger than this. "universal" is
            sqrt(nugget * log n).
        min_decay
            The paper's bound is 1.
        seed, progressbar
            As for `sample`. This procedure is quick and not random.

        Returns
        -------
        WaveletFit
            Its summary has estimates alone.

        References
        ----------
        Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
        extension. DSSR Discussion Paper 30, Tohoku University.

        Examples
        --------
        >>> model.classical(p=3, q=5).method
        'classical'
        """
        if not is_number(min_decay) or not abs(min_decay) <= 10:
            raise ValueError(f"min_decay must be a number from -10 to 10, not {min_decay!r}.")
        size: Any = threshold
        if threshold not in (None, "universal") and not (is_number(size) and size >= 0):
            raise ValueError(f'threshold must be "universal" or at least 0, not {threshold!r}.')
        if self._form.free or self._form.priors.fixed:
            raise ValueError(
                f"classical() estimates {listing(NAMES)} under the power law. For a free law or "
                'fixed parameters, use map(flat=True) with likelihood="published".'
            )
        return self._announce(
            self._form.classical(self._chosen_levels(p, q), float(min_decay), size)
        )

    def _chosen_levels(self, p: int | None, q: int | None) -> tuple[int, int]:
        if p is None and q is None:
            q = max(typical_level(self._observations), 2)
            return self._levels or (q - 1, q)
        if p is not None:
            require_count("The level p", p, 1)
            return p, p + 1 if q is None else q
        assert q is not None
        require_count("The level q", q, 2)
        return q - 1, q

    def _source(self) -> TableSource:
        o = self._observations
        return TableSource.of(type(self), self._arguments, o, o.rows)


def read_options(likelihood: str, levels: Any, shifts: int | None) -> tuple[bool, int]:
    """Whether the likelihood is the published one, and the number of partitions."""
    require_choice("likelihood", likelihood, ("exact", "published"))
    published = likelihood == "published"
    if levels is not None and not published:
        raise ValueError('The exact likelihood uses all levels. Pass likelihood="published" too.')
    if shifts is None:
        return published, 1 if published else SHIFTS
    require_count("shifts", shifts, 1)
    return published, int(shifts)


def read_local_scale(given: Any, published: bool) -> bool:
    wanted = read_switch("local_scale", given, not published)
    if wanted and published:
        raise ValueError("The published model has Gaussian errors. Leave local_scale out.")
    return wanted


def typical_level(o: Observations) -> int:
    """The first level with as many cells as there are sites."""
    return int(np.ceil(np.log2(len(distinct_sites(o.points)[0])) / o.points.shape[1]))
