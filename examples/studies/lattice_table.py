"""Table 2.1 of Deb (2018): the mean squared error of c = 0.2, from parts of a 75 by 75 field."""

import warnings

import numpy as np
import pymc as pm

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.inference.posterior import find_optimum
from bayesspec.models.base import form_of
from examples.support.grids import sar_grids
from examples.support.report import options, publish

PAPER = {
    100: (0.0004, 0.0015, 0.0239),
    225: (0.0004, 0.0012, 0.0158),
    400: (0.0001, 0.0009, 0.0148),
    625: (0.0004, 0.0005, 0.0117),
    900: (0.0009, 0.0003, 0.0109),
    1225: (0.0004, 0.0002, 0.0096),
    1600: (0.0001, 0.0001, 0.0081),
}


def estimate(grid, likelihood, prior=None):
    """The estimate of `classical()`, without the time that its standard errors take."""
    model = bs.LatticeField(grid, covariance=bs.SAR(), likelihood=likelihood, priors=prior)
    optimum = find_optimum(Density(form_of(model).pymc), flat=True, restarts=2)
    return optimum.density.values(optimum.mode.point)["c"]


def row(n, fields, rng):
    side, found = round(n**0.5), []
    corner = (75 - side) // 2
    for field, _ in zip(sar_grids(75, 0.2, rng), range(fields), strict=False):
        sparse = np.where(rng.permutation(75**2).reshape(75, 75) < n, field, np.nan)
        free = estimate(sparse, "published")
        positive = (
            free if free >= 0 else estimate(sparse, "published", {"c": pm.Uniform.dist(0, 0.25)})
        )
        square = field[corner : corner + side, corner : corner + side]
        found.append([estimate(square, "published"), free, positive, estimate(sparse, "plain")])
    regular, adjusted, positive, plain = np.mean((np.array(found) - 0.2) ** 2, axis=0)
    cells = [f"{a:.5f} ({b})" for a, b in zip((regular, adjusted, plain), PAPER[n], strict=True)]
    return {
        "n": n,
        "regular (paper)": cells[0],
        "adjusted (paper)": cells[1],
        "adjusted, c >= 0": positive,
        "plain (paper)": cells[2],
    }


if __name__ == "__main__":
    args = options(__doc__, fields=25, sizes=list(PAPER), seed=1)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rows = [row(n, args.fields, np.random.default_rng([args.seed, n])) for n in args.sizes]
    publish("lattice table", rows, 5)
