"""Figure 1 and Table 1 of Matsuda (2013), and the default posterior on the same replicates."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

import bayesspec as bs
from bayesspec.models.matern.windows.ordinates import WindowOrdinates, window_transforms
from examples.support.matsuda import MESH, NAMES, SETTINGS, replicates, truth
from examples.support.report import FIGURES, options, publish

# True value, median, 5% and 95% of three spline coefficients, from the paper's Table 1.
PAPER = {
    "nu": [(2.85, 2.10, 1.50, 3.58), (1.77, 1.62, 0.93, 2.91), (0.60, 0.68, 0.19, 1.56)],
    "sill": [
        (17.53, 17.60, 10.48, 32.61),
        (16.49, 12.22, 5.33, 33.81),
        (27.39, 19.26, 9.05, 36.13),
    ],
    "range": [(3.39, 4.72, 3.35, 7.17), (3.02, 2.68, 1.64, 4.90), (4.59, 4.07, 1.69, 8.23)],
    "nugget": [(1.87, 2.11, 1.75, 2.48), (1.93, 2.12, 1.76, 2.62), (3.63, 3.50, 2.66, 4.10)],
}
LEVELS = [0.5, 0.05, 0.95]


def published(tables):
    """What classical() computes, with one set of windows serving every replicate."""
    models = [
        bs.MaternField(
            table, "z", ("x", "y"), varying=NAMES, likelihood="published", windows=SETTINGS
        )._form
        for table in tables
    ]
    first, windows = models[0].complete, models[0].windows
    values = np.column_stack([model.complete.y for model in models])
    found = [
        ((d**2).sum(axis=1), b)
        for d, b in window_transforms(first.points, first.x, values, windows)
    ]
    periodograms, nugget_term = (np.array(part) for part in zip(*found, strict=True))
    local, splines = [], []
    while models:
        model = models.pop(0)
        model.ordinates = WindowOrdinates(
            windows, periodograms[:, :, len(local), None, None], nugget_term
        )
        estimates = model.local_estimates(model.ordinates).values
        local.append([estimates[name].ravel() for name in NAMES])
        optimum = model.optimum(flat=True, calibrate=False)
        mode = optimum.density.values(optimum.mode.point)
        by_name = dict(zip(model.surfaces.names, np.exp(mode["splines"]), strict=True))
        splines.append([mode[name] * by_name[name] for name in NAMES])
        print(f"classical {len(local)}: converged {optimum.mode.converged}", flush=True)
    return np.array(local), np.array(splines), model.surfaces.grid.basis(windows.mesh)


def figure_one(local, true):
    diagonal = (MESH["x"] == MESH["y"]).to_numpy()
    x, inside = MESH["x"][diagonal], []
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    for k, (ax, name) in enumerate(zip(axes, NAMES, strict=True)):
        median, low, high = np.quantile(local[:, k, diagonal], LEVELS, axis=0)
        ax.fill_between(x, low, high, alpha=0.25, label="5% to 95%")
        ax.plot(x, median, label="median")
        ax.plot(x, true[k, diagonal], "k--", label="truth")
        ax.set(title=name, xlabel="x, along (x, x)", yscale="log")
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        inside.append(int(((low <= true[k, diagonal]) & (true[k, diagonal] <= high)).sum()))
    axes[0].legend()
    figure.savefig(FIGURES / "matsuda-2013-figure-1.png", dpi=80)
    print(
        "Of 11 points on the diagonal, the range holds the truth at",
        dict(zip(NAMES, inside, strict=True)),
    )


def table_one(splines, basis, true):
    """The paper does not say which coefficients it shows: they are matched by their true values."""
    fitted = np.linalg.lstsq(basis, true.T)[0].T
    paper = np.array([PAPER[name] for name in NAMES])
    mismatch = np.abs(np.log(fitted[:, None, :] / paper[:, :, :1])).sum(axis=0)
    quantiles, rows = np.quantile(splines, LEVELS, axis=0), []
    for k, name in enumerate(NAMES):
        for theirs, j in zip(PAPER[name], mismatch.argmin(axis=1), strict=True):
            rows.append({
                "surface": name,
                "spline": str(divmod(int(j), 5)),
                "true": fitted[k, j],
                "median (5%, 95%)": "{:.2f} ({:.2f}, {:.2f})".format(*quantiles[:, k, j]),
                "paper: true": theirs[0],
                "paper: median (5%, 95%)": "{:.2f} ({:.2f}, {:.2f})".format(*theirs[1:]),
            })  # fmt: skip
    publish("matsuda, splines", rows, 2)
    held = (quantiles[1] <= fitted) & (fitted <= quantiles[2])
    print(
        "Of 25 coefficients, the range holds the truth for",
        dict(zip(NAMES, held.sum(axis=1).tolist(), strict=True)),
    )


def log_error(estimates, true):
    return np.sqrt(np.mean(np.log(estimates / true) ** 2, axis=(0, 2)))


def posterior(tables, true):
    maps, divergences, found = [], 0, 0
    for seed, table in enumerate(tables):
        fit = bs.MaternField(table, "z", ("x", "y"), varying=NAMES).sample(
            400, 100, 1, seed, progressbar=False
        )
        surfaces = fit.parameter_maps(MESH)
        maps.append([[surfaces[name + end] for name in NAMES] for end in ("", "_lower", "_upper")])
        divergences += int(fit.idata.sample_stats["diverging"].sum())
        found += bool(fit.nonstationarity())
        middle, lower, upper = np.swapaxes(maps, 0, 1)
        coverage = np.mean((lower <= true) & (true <= upper), axis=2)
        print(f"posterior {seed + 1}: coverage {coverage[-1].round(2)}", flush=True)
    publish("matsuda, posterior", {
        "surface": NAMES,
        "RMSE of log": log_error(middle, true),
        "coverage": coverage.mean(axis=0),
        "its standard error": coverage.std(axis=0, ddof=1) / np.sqrt(len(tables)),
    })  # fmt: skip
    print(f"Called nonstationary in {found} of {len(tables)}, with {divergences} divergences.")


if __name__ == "__main__":
    parts = ["classical", "posterior"]
    args = options(__doc__, parts=parts, n=8000, replicates=100, posteriors=30, seed=1)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    tables = replicates(args.n, args.replicates, args.seed)
    true = np.array([truth(MESH)[name] for name in NAMES])
    if "classical" in args.parts:
        local, splines, basis = published(tables)
        figure_one(local, true)
        table_one(splines, basis, true)
        errors = log_error(splines[:20] @ basis.T, true)
        publish("matsuda, errors", {"surface": NAMES, "RMSE of log": errors})
    if "posterior" in args.parts:
        posterior(tables[: args.posteriors], true)
