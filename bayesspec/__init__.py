"""PyMC models with Whittle and wavelet likelihoods for irregularly sampled data.

Only the names in `__all__` are public. The modules beneath may change in any release. Each name is
imported when it is first used, since PyMC and the models take seconds.
"""

import typing as _typing

import bayesspec.runtime.startup as _startup  # noqa: F401  (it must come before any model)
from bayesspec.runtime.importing import imported as _imported
from bayesspec.runtime.version import __version__

if _typing.TYPE_CHECKING:
    from bayesspec.data.files.reading import read_table
    from bayesspec.gp.covariance.spec import Matern, Multiscale
    from bayesspec.gp.kriging.simulation import simulate
    from bayesspec.loading import load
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
    from bayesspec.results.fit import Fit
    from bayesspec.results.target_grid import target_grid
    from bayesspec.runtime.messages import BayesspecWarning
    from bayesspec.studies.compare import compare
    from bayesspec.studies.coverage import coverage_study
    from bayesspec.studies.cross_validation import cross_validate
    from bayesspec.studies.example_data import example_data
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
    "example_data",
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

_HOMES = {
    "read_table": "data.files.reading",
    "Matern": "gp.covariance.spec",
    "Multiscale": "gp.covariance.spec",
    "simulate": "gp.kriging.simulation",
    "load": "loading",
    "AsyncFit": "models.asynchronous.fit",
    "AsyncRegression": "models.asynchronous.model",
    "whiteness_test": "models.asynchronous.whiteness",
    "purity": "models.clusters.classical",
    "ClusterFit": "models.clusters.fit",
    "SeriesClusters": "models.clusters.model",
    "same_spectrum_test": "models.clusters.same_spectrum",
    "LatticeFit": "models.lattice.fit",
    "lattice_loglik": "models.lattice.likelihood",
    "lattice_ordinates": "models.lattice.likelihood",
    "LatticeField": "models.lattice.model",
    "ARMA": "models.lattice.spectra",
    "SAR": "models.lattice.spectra",
    "SpectralDensity": "models.lattice.spectra",
    "exact_loglik": "models.matern.exact",
    "MaternFit": "models.matern.fit",
    "MaternField": "models.matern.model",
    "tile_loglik": "models.matern.tile_terms",
    "tile_ordinates": "models.matern.tile_terms",
    "simulate_locally_stationary": "models.matern.varying.simulate",
    "window_loglik": "models.matern.windows.likelihood",
    "window_ordinates": "models.matern.windows.likelihood",
    "PanelFit": "models.panel.fit",
    "StationPanel": "models.panel.model",
    "WaveletFit": "models.wavelet.fit",
    "WaveletTimeFit": "models.wavelet.fit",
    "haar_loglik": "models.wavelet.likelihood",
    "haar_ordinates": "models.wavelet.likelihood",
    "WaveletField": "models.wavelet.model",
    "haar_time_loglik": "models.wavelet.time_likelihood",
    "haar_time_ordinates": "models.wavelet.time_likelihood",
    "WaveletSpaceTime": "models.wavelet.time_model",
    "Fit": "results.fit",
    "target_grid": "results.target_grid",
    "BayesspecWarning": "runtime.messages",
    "compare": "studies.compare",
    "coverage_study": "studies.coverage",
    "cross_validate": "studies.cross_validation",
    "example_data": "studies.example_data",
    "prior_predictive": "studies.prior_predictive",
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> _typing.Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        found = getattr(_imported(_HOMES[name]), name)
        globals()[name] = found
        return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
