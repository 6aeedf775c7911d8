"""Dense space-time covariances from SciPy's Bessel function, and events to try them on."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

TRUTH = {"sill": 1.0, "range": 0.2, "nu": 1.0, "time_range": 15.0}
TRUTH |= {"lasting_sill": 0.5, "lasting_range": 0.1, "nugget": 0.1}
GNEITING = TRUTH | {"time_power": 1.2, "interaction": 0.6}
DIRECTED = GNEITING | {"ratio": 2.5, "angle": 30.0}


def correlation(scaled, nu):
    x = np.maximum(2 * np.sqrt(nu) * scaled, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def covariance(a, b, truth):
    """Of the latent field, between arrays of x, y and t."""
    turn, stretch = (
        np.radians(truth.get("angle", 0)),
        truth.get("ratio", 1) ** np.array([-0.5, 0.5]),
    )
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * stretch
    distance, lag = (
        cdist(a[:, :2] @ axes, b[:, :2] @ axes),
        cdist(a[:, 2:], b[:, 2:]) / truth["time_range"],
    )
    if "interaction" in truth:
        psi = 1 + lag ** truth["time_power"]
        shrunk = distance / psi ** (truth["interaction"] / 2)
        changing = correlation(shrunk / truth["range"], truth["nu"]) / psi
    else:
        changing = correlation(np.hypot(distance / truth["range"], lag), truth["nu"])
    lasting = correlation(distance / truth["lasting_range"], truth["nu"])
    return truth["sill"] * changing + truth["lasting_sill"] * lasting


def make_events(pattern, n, rng):
    if pattern == "moving":
        return rng.random((n, 3)) * [1, 1, 100]
    stations = rng.random((n // 15, 2))
    station, step = np.divmod(rng.choice(20 * len(stations), n, replace=False), 20)
    return np.column_stack([stations[station], 5.0 * step])


def survey(pattern, n, seed, truth=TRUTH):
    """Columns x, y, t, a covariate c, and z = 2 + c + the noisy field."""
    rng = np.random.default_rng(seed)
    events, c = make_events(pattern, n, rng), rng.normal(size=n)
    root = np.linalg.cholesky(covariance(events, events, truth) + truth["nugget"] * np.eye(n))
    table = pd.DataFrame(events, columns=["x", "y", "t"])
    return table.assign(c=c, z=2 + c + root @ rng.normal(size=n))
