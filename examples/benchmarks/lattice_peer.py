"""Time debiased-spatial-whittle on a saved grid. It runs in that package's own environment."""

import json
import sys
import time

import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.univariate import ExponentialModel, NuggetModel


def fit(values):
    """An exponential covariance with a nugget, started at half the true range."""
    seen = ~np.isnan(values)
    grid, periodogram = RectangularGrid(values.shape, mask=seen.astype(float)), Periodogram()
    field = ExponentialModel(rho=7.0, sigma=float(np.nanstd(values)))
    model = NuggetModel(field, nugget=0.2)
    likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram))
    Estimator(likelihood)(model, np.where(seen, values - np.nanmean(values), 0))
    variance, share = float(field.sigma) ** 2, float(model.nugget)
    length = float(field.rho) * 2**0.5
    return {"sill": variance * (1 - share), "range": length, "nugget": variance * share}


if __name__ == "__main__":
    values = np.load(sys.argv[1])
    fit(values[:32, :32])
    began = time.perf_counter()
    found = fit(values)
    print(json.dumps({"seconds": time.perf_counter() - began, **found}))
