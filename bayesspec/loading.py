"""Opening a saved fit. It may be of any model, so each must have registered its records."""

import os

import bayesspec.models.asynchronous.model
import bayesspec.models.clusters.model
import bayesspec.models.lattice.model
import bayesspec.models.matern.model
import bayesspec.models.panel.model
import bayesspec.models.wavelet.model
import bayesspec.models.wavelet.time_model  # noqa: F401
from bayesspec.results import storage
from bayesspec.results.fit import Fit
from bayesspec.runtime.turns import in_turn


@in_turn
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path
        A file from this release, or from any earlier one.

    Returns
    -------
    Fit
        Of the class that was saved.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
    >>> fit.save("zinc.nc")
    >>> bs.load("zinc.nc").summary().equals(fit.summary())
    True
    """
    fit = storage.read(path)
    if not isinstance(fit, Fit):
        raise ValueError(f"{path} is not a bayesspec fit.")
    return fit
