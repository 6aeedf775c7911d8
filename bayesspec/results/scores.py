"""Scores of predictions against held-out values."""

import numpy as np
import xarray as xr
from scipy.stats import norm

from bayesspec.prediction.predictive import TAIL
from bayesspec.runtime.arrays import Array


def scores(prediction: xr.Dataset, truth: Array) -> dict[str, float]:
    """RMSE, MAE, CRPS, interval score and coverage. The CRPS is that of a Gaussian."""
    mean, sd, lower, upper = (
        prediction[name].to_numpy().ravel() for name in ("mean", "sd", "lower", "upper")
    )
    truth = np.ravel(truth)
    error = truth - mean
    z = error / np.maximum(sd, 1e-150)
    crps = error * (2 * norm.cdf(z) - 1) + sd * (2 * norm.pdf(np.clip(z, -40, 40)) - np.pi**-0.5)
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "mae": float(np.mean(np.abs(error))),
        "crps": float(np.mean(crps)),
        "interval_score": float(np.mean(upper - lower + outside / TAIL)),
        "coverage": float(np.mean(outside == 0)),
    }
