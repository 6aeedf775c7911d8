"""PyMC models with Whittle and wavelet likelihoods for irregularly sampled data.

Only the names in `__all__` are public. The modules beneath may change in any release.
"""

from bayesspec.covariance.spec import Matern
from bayesspec.likelihoods.exact import exact_loglik
from bayesspec.likelihoods.tiles import tile_loglik, tile_ordinates
from bayesspec.likelihoods.windows import window_loglik, window_ordinates
from bayesspec.models.matern import MaternField
from bayesspec.prediction.locally_stationary import simulate_locally_stationary
from bayesspec.prediction.simulation import simulate
from bayesspec.results.fit import Fit, load
from bayesspec.runtime.messages import BayesspecWarning
from bayesspec.runtime.version import __version__

__all__ = [
    "BayesspecWarning",
    "Fit",
    "Matern",
    "MaternField",
    "__version__",
    "exact_loglik",
    "load",
    "simulate",
    "simulate_locally_stationary",
    "tile_loglik",
    "tile_ordinates",
    "window_loglik",
    "window_ordinates",
]
