"""PyMC models with Whittle and wavelet likelihoods for irregularly sampled data.

The public names are those in `__init__.pyi`. The modules beneath may change in any release. Each
name is imported when it is first used, since PyMC and the models take seconds.
"""

import functools as _functools

import lazy_loader as _lazy_loader

from bayesspec.runtime.importing import quiet_import as _quiet_import

_import_name, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _functools.cache(_functools.partial(_quiet_import, _import_name))
