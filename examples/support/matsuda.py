"""The simulation design of Matsuda (2013, section 5.1)."""

import numpy as np
import pandas as pd

import bayesspec as bs

NAMES = ("nu", "sill", "range", "nugget")
SETTINGS = {"bandwidth": 16, "frequencies": 1000, "mesh": 11, "region": ((5, 25), (5, 25))}
MESH = pd.DataFrame(5.0 + 2 * np.indices((11, 11)).reshape(2, -1).T, columns=["x", "y"])


def truth(sites):
    """Eq. (15)."""
    bump = np.exp(-((np.asarray(sites) - 15) ** 2).sum(axis=1) / 100)
    return {
        "nu": 2 - 1.5 * bump,
        "sill": 10 + 20 * bump,
        "range": 2 + 3 * bump,
        "nugget": 1 + 3 * bump,
    }


def replicates(n, count, seed, harmonics=160):
    """Tables of x, y and z that share their sites."""
    rng = np.random.default_rng(seed)
    sites = 30 * rng.random((n, 2))
    fields = bs.simulate_locally_stationary(
        sites, **truth(sites), harmonics=harmonics, draws=count, seed=rng, progressbar=False
    )
    return [pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z}) for z in fields]
