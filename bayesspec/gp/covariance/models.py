"""From the covariance that a user asks for to its model."""

from collections.abc import Callable, Mapping
from typing import Any

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.multiscale import MultiscalePriors
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance, Multiscale
from bayesspec.inference.priors import Prior

_VOLUME_SCALES = 500  # the ladder's span in a volume, whose spacing depends on the unknown ratio


def covariance_model(
    spec: Covariance,
    overrides: Mapping[str, Any] | None,
    extent: Extent,
    near_distance: Callable[[], float],
    more: Mapping[str, Prior] | None = None,
) -> MaternPriors:
    """`near_distance` gives one at which many sites have a neighbour. `more` are further priors."""
    if not isinstance(spec, Multiscale):
        return MaternPriors(spec, overrides, extent, more)
    volume = extent.height is not None and extent.axis == "vertical"
    shortest = extent.length / _VOLUME_SCALES if volume else near_distance()
    return MultiscalePriors(spec, overrides, extent, shortest, more)
