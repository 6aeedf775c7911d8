"""The dense likelihood, for a user's own model."""

from typing import TYPE_CHECKING

import numpy as np

from bayesspec.data.observations import read_arrays
from bayesspec.gp.covariance.parameters import matern_vector
from bayesspec.gp.parts import Noise
from bayesspec.inference.op import log_likelihood
from bayesspec.models.field.exact import exact_kernel, require_few
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable


@in_turn
def exact_loglik(
    sites: "ArrayLike",
    values: "ArrayLike",
    *,
    sill: "TensorLike",
    range: "TensorLike",
    nu: "TensorLike",
    nugget: "TensorLike",
    anisotropy: "TensorLike | None" = None,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
) -> "TensorVariable":
    """The dense restricted log-likelihood of a Matérn field, up to a constant.

    Parameters
    ----------
    sites, values, covariates, lonlat
        As for `tile_ordinates`, with one variable and up to 3,000 rows.
    sill, range, nu, nugget, anisotropy
        The Matérn parameters, as for `tile_loglik`.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> with pm.Model():
    ...     sill = pm.LogNormal("sill")
    ...     term = bs.exact_loglik(sites, values, sill=sill, range=2, nu=1.5, nugget=0.1)
    ...     _ = pm.Potential("zinc", term)
    """
    observations = read_arrays(sites, values, covariates, lonlat, flat=anisotropy is not None)
    if anisotropy is not None and observations.points.shape[1] != 2:
        raise ValueError("anisotropy needs two coordinates.")
    require_few(len(observations.y))
    x, noise = observations.x, Noise.nugget(len(observations.y))
    data = observations.points, x, observations.residuals(), *noise, np.zeros(x.shape[1])
    return log_likelihood(exact_kernel, matern_vector(sill, range, nu, nugget, anisotropy), *data)
