"""PyMC models with Whittle and wavelet likelihoods for irregularly sampled data.

Only the names in `__all__` are public. The modules beneath may change in any release.
"""

from bayesspec.classical.clustering import purity
from bayesspec.classical.same_spectrum import same_spectrum_test
from bayesspec.classical.whiteness import whiteness_test
from bayesspec.covariance.spec import Matern
from bayesspec.covariance.spectra import ARMA, SAR, SpectralDensity
from bayesspec.data.files.reading import read_table
from bayesspec.likelihoods.exact import exact_loglik
from bayesspec.likelihoods.haar import haar_loglik, haar_ordinates
from bayesspec.likelihoods.haar_kalman import haar_time_loglik, haar_time_ordinates
from bayesspec.likelihoods.lattice import lattice_loglik, lattice_ordinates
from bayesspec.likelihoods.tiles import tile_loglik, tile_ordinates
from bayesspec.likelihoods.windows import window_loglik, window_ordinates
from bayesspec.models.asynchronous import AsyncRegression
from bayesspec.models.clusters import SeriesClusters
from bayesspec.models.lattice import LatticeField
from bayesspec.models.matern import MaternField
from bayesspec.models.panel import StationPanel
from bayesspec.models.wavelet import WaveletField
from bayesspec.models.wavelet_time import WaveletSpaceTime
from bayesspec.prediction.locally_stationary import simulate_locally_stationary
from bayesspec.prediction.simulation import simulate
from bayesspec.results.fit import Fit, load
from bayesspec.runtime.messages import BayesspecWarning
from bayesspec.runtime.version import __version__
from bayesspec.studies.compare import compare
from bayesspec.studies.coverage import coverage_study
from bayesspec.studies.cross_validation import cross_validate
from bayesspec.studies.prior_predictive import prior_predictive

__all__ = [
    "ARMA",
    "SAR",
    "AsyncRegression",
    "BayesspecWarning",
    "Fit",
    "LatticeField",
    "Matern",
    "MaternField",
    "SeriesClusters",
    "SpectralDensity",
    "StationPanel",
    "WaveletField",
    "WaveletSpaceTime",
    "__version__",
    "compare",
    "coverage_study",
    "cross_validate",
    "exact_loglik",
    "haar_loglik",
    "haar_ordinates",
    "haar_time_loglik",
    "haar_time_ordinates",
    "lattice_loglik",
    "lattice_ordinates",
    "load",
    "prior_predictive",
    "purity",
    "read_table",
    "same_spectrum_test",
    "simulate",
    "simulate_locally_stationary",
    "tile_loglik",
    "tile_ordinates",
    "whiteness_test",
    "window_loglik",
    "window_ordinates",
]
