"""The field models with one Matérn, which is quicker than the default and has dense twins."""

from functools import partial

import bayesspec as bs

matern_field = partial(bs.MaternField, covariance=bs.Matern())
matern_grid = partial(bs.LatticeField, covariance=bs.Matern())
