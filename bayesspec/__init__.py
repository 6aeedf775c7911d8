"""PyMC models with Whittle and wavelet likelihoods for irregularly sampled data.

Only the names in `__all__` are public. The modules beneath may change in any release.
"""

import bayesspec.runtime.startup as _startup  # noqa: F401  (it must come first)
from bayesspec.data.files.reading import read_table
from bayesspec.gp.covariance.spec import Matern, Multiscale
from bayesspec.gp.kriging.simulation import simulate
from bayesspec.models.asynchronous.fit import AsyncFit
from bayesspec.models.asynchronous.model import AsyncRegression
from bayesspec.models.asynchronous.whiteness import whiteness_test
from bayesspec.models.clusters.classical import purity
from bayesspec.models.clusters.fit import ClusterFit
from bayesspec.models.clusters.model import SeriesClusters
from bayesspec.models.clusters.same_spectrum import same_spectrum_test
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.likelihood import lattice_loglik, lattice_ordinates
from bayesspec.models.lattice.model import LatticeField
from bayesspec.models.lattice.spectra import ARMA, SAR, SpectralDensity
from bayesspec.models.matern.exact import exact_loglik
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.model import MaternField
from bayesspec.models.matern.tile_terms import tile_loglik, tile_ordinates
from bayesspec.models.matern.varying.simulate import simulate_locally_stationary
from bayesspec.models.matern.windows.likelihood import window_loglik, window_ordinates
from bayesspec.models.panel.fit import PanelFit
from bayesspec.models.panel.model import StationPanel
from bayesspec.models.wavelet.fit import WaveletFit, WaveletTimeFit
from bayesspec.models.wavelet.likelihood import haar_loglik, haar_ordinates
from bayesspec.models.wavelet.model import WaveletField
from bayesspec.models.wavelet.time_likelihood import haar_time_loglik, haar_time_ordinates
from bayesspec.models.wavelet.time_model import WaveletSpaceTime
from bayesspec.results.fit import Fit, load
from bayesspec.results.target_grid import target_grid
from bayesspec.runtime.messages import BayesspecWarning
from bayesspec.runtime.version import __version__
from bayesspec.studies.compare import compare
from bayesspec.studies.coverage import coverage_study
from bayesspec.studies.cross_validation import cross_validate
from bayesspec.studies.prior_predictive import prior_predictive

__all__ = [
    "ARMA",
    "SAR",
    "AsyncFit",
    "AsyncRegression",
    "BayesspecWarning",
    "ClusterFit",
    "Fit",
    "LatticeField",
    "LatticeFit",
    "Matern",
    "MaternField",
    "MaternFit",
    "Multiscale",
    "PanelFit",
    "SeriesClusters",
    "SpectralDensity",
    "StationPanel",
    "WaveletField",
    "WaveletFit",
    "WaveletSpaceTime",
    "WaveletTimeFit",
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
    "target_grid",
    "tile_loglik",
    "tile_ordinates",
    "whiteness_test",
    "window_loglik",
    "window_ordinates",
]
