"""Means of polygons: their coverage, dense block kriging, Walker Lake's blocks and cod totals."""

import warnings

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import bayesspec as bs
from examples.support.families import read
from examples.support.fields import make_sites, matern
from examples.support.report import options, publish

TRUTH = {"sill": 1.0, "range": 0.15, "nu": 1.0, "nugget": 0.1}
POLYGONS = {
    "small": shapely.box(0.5, 0.5, 0.55, 0.55),
    "with a hole": shapely.box(0.1, 0.1, 0.5, 0.5).difference(shapely.box(0.2, 0.2, 0.4, 0.3)),
    "two parts": shapely.box(0.6, 0.1, 0.8, 0.2).union(shapely.box(0.1, 0.8, 0.2, 0.9)),
    "half outside": shapely.box(0.8, 0.6, 1.2, 0.9),
    "the whole region": shapely.box(0, 0, 1, 1),
}
PATTERNS, SITES, XY = ("uniform", "clustered"), 600, ("x", "y")
LIMITS = ["mean", "lower", "upper"]
CELLS, PERIOD = 1000, 2.5  # of the torus on which a field is drawn


def torus_field(rng):
    lags = np.minimum(np.arange(CELLS), CELLS - np.arange(CELLS)) * PERIOD / CELLS
    spectrum = np.fft.rfft2(matern(np.hypot(lags[:, None], lags), TRUTH["nu"], TRUTH["range"])).real
    return np.fft.irfft2(np.fft.rfft2(rng.normal(size=(CELLS, CELLS))) * np.sqrt(spectrum.clip(0)))


def survey(field, pattern, rng):
    """At the centres of the field's cells."""
    cells = np.floor(make_sites(pattern, SITES, rng) * CELLS / PERIOD).astype(int)
    table = pd.DataFrame((cells + 0.5) * PERIOD / CELLS, columns=list(XY))
    return table.assign(z=field[*cells.T] + np.sqrt(TRUTH["nugget"]) * rng.normal(size=SITES))


def coverage(args):
    axis = (np.arange(CELLS) + 0.5) * PERIOD / CELLS
    masks = [shapely.contains_xy(shape, axis[:, None], axis) for shape in POLYGONS.values()]
    hits = {"Gaussian": [], "log-normal": []}
    for number, rng in enumerate(np.random.default_rng(1).spawn(args.fields)):
        field = torus_field(rng)
        table = survey(field, PATTERNS[number % 2], rng)
        cases = {
            "Gaussian": (table, None, field),
            "log-normal": (
                table.assign(z=np.exp(table["z"])),
                "log",
                np.exp(field + TRUTH["nugget"] / 2),
            ),
        }
        for case, (data, transform, surface) in cases.items():
            model = bs.MaternField(data, "z", XY, transform=transform, covariance=bs.Matern())
            fit = model.sample(300, 150, 2, rng, progressbar=False)
            found = fit.average(POLYGONS, progressbar=False)
            truth = np.array([surface[mask].mean() for mask in masks])
            hits[case].append(((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy())
    shares = {case: 100 * np.mean(own, axis=0) for case, own in hits.items()}
    table = pd.DataFrame(shares, list(POLYGONS))
    table.loc["all"] = table.mean()
    publish("area coverage", table.rename_axis("polygon").reset_index(), 1)


def dense_block(table, shape, nu):
    """Ordinary kriging of the mean of some 30,000 cells, whose own covariance is by the FFT."""
    side = 0.05 / np.ceil(0.05 / np.sqrt(shape.area / 30_000))
    x, y = (np.arange(a + side / 2, b, side) for a, b in np.reshape(shape.bounds, (2, 2)).T)
    mask, sites = shapely.contains_xy(shape, x[:, None], y), table[list(XY)].to_numpy()
    padded = [2 * n for n in mask.shape]
    pairs = np.fft.irfft2(np.abs(np.fft.rfft2(mask / mask.sum(), padded)) ** 2, padded)
    across, up = (side * np.minimum(np.arange(n), n - np.arange(n)) for n in padded)
    prior = (pairs * matern(np.hypot(across[:, None], up), nu, TRUTH["range"])).sum()
    cells = np.column_stack([x[np.nonzero(mask)[0]], y[np.nonzero(mask)[1]]])
    right = np.append(matern(cdist(sites, cells), nu, TRUTH["range"]).mean(axis=1), 1)
    matrix = matern(cdist(sites, sites), nu, TRUTH["range"]) + TRUTH["nugget"] * np.eye(len(sites))
    bordered = np.pad(matrix, (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    weights = np.linalg.solve(bordered, right)
    return weights[:-1] @ table["z"], np.sqrt(prior - weights @ right)


def dense(args):
    rows, rng = [], np.random.default_rng(2)
    known = {name: value for name, value in TRUTH.items() if name != "nu"}
    for nu in (0.5, 1.5):
        shifts, ratios = [], []
        for pattern in PATTERNS:
            table = survey(torus_field(rng), pattern, rng)
            fit = bs.MaternField(table, "z", XY, covariance=bs.Matern(nu), priors=known).map()
            found = fit.average(POLYGONS, progressbar=False)
            mean, sd = np.transpose([dense_block(table, own, nu) for own in POLYGONS.values()])
            shifts += list(np.abs(found["mean"].to_numpy() - mean) / sd)
            ratios += list(found["sd"].to_numpy() / sd)
        rows.append(
            {
                "nu": str(nu),
                "largest shift of a mean, in sds": max(shifts),
                "sd over the dense one": f"{min(ratios):.3f} to {max(ratios):.3f}",
            }
        )
    publish("area against dense", rows)


def walker(args):
    sample, full = (
        pd.read_csv(args.data / f"walker_lake_{name}")
        for name in ("sample.csv", "exhaustive.csv.gz")
    )
    truth = full.groupby([(full["x_m"] - 1) // 10, (full["y_m"] - 1) // 10])["v_ppm"].mean()
    blocks = [shapely.box(*(10 * np.array([i, j, i + 1, j + 1]) + 0.5)) for i, j in truth.index]
    models = {
        "Matern()": {"covariance": bs.Matern()},
        '"auto"': {"covariance": "auto"},
        '"auto", square roots': {"covariance": "auto", "transform": "sqrt"},
    }
    rows, truth = [], truth.to_numpy()
    for name, settings in models.items():
        model = bs.MaternField(sample, "v_ppm", ("x_m", "y_m"), **settings)
        fit = model.sample(seed=1, progressbar=False)
        found = fit.average(blocks, progressbar=False).to_dataframe()
        whole = fit.average(shapely.union_all(blocks), progressbar=False).to_dataframe().iloc[0]
        held = (found["lower"] <= truth) & (truth <= found["upper"])
        rows.append(
            {
                "model": name,
                "RMSE of a block": np.sqrt(np.mean((found["mean"] - truth) ** 2)),
                "coverage, %": 100 * held.mean(),
                f"the whole mean, truly {truth.mean():.0f}": interval(*whole[LIMITS]),
            }
        )
    publish("area walker", rows, 1)


def interval(mean, lower, upper):
    return f"{mean:,.0f} ({lower:,.0f} to {upper:,.0f})"


def cod(args):
    trawls, cells = (
        read("Pacific cod", args.data),
        pd.read_csv(args.data / "pacific_cod_grid.csv.gz"),
    )
    depth = np.log(cells.set_index(["y_km", "x_km"])["depth_m"].to_xarray())
    rasters = xr.Dataset(
        {"log_depth": depth, "log_depth_squared": (depth - trawls.table["log_depth"].mean()) ** 2}
    )
    x, y = cells["x_km"], cells["y_km"]
    stock = shapely.union_all(shapely.box(x - 1, y - 1, x + 1, y + 1))
    table, settings = trawls.table, trawls.options | {"time": "year", "covariance": bs.Matern()}
    left_out = np.arange(len(table)) % 3 == 0
    whole, partial = (
        bs.MaternField(own, *trawls[1:3], **settings).sample(seed=1, progressbar=False)
        for own in (table, table[~left_out])
    )
    print(whole, partial, sep="\n", flush=True)
    rows = []
    for year, own in table.groupby("year"):
        at, catch = {"year": year, **rasters}, own[trawls.value]
        found = whole.average(stock, total=True, at=at, progressbar=False)
        plain = stock.area * (catch.mean() + catch.sem() * np.array([0, -1.96, 1.96])) / 1000
        unseen = own[left_out[own.index]]
        draws = partial.predict(unseen, draws=1000, seed=1, progressbar=False)["draws"].mean("site")
        rows.append(
            {
                "year": year,
                "total, with 95% limits": interval(*found.to_dataframe()[LIMITS].iloc[0] / 1000),
                "from the mean catch": interval(*plain),
                "left-out catch": f"{unseen[trawls.value].mean():.0f}",
                "predicted": interval(float(draws.mean()), *np.quantile(draws, [0.025, 0.975])),
            }
        )
    publish("area cod", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, dense, walker, cod)}
    args = options(__doc__, data=True, parts=list(parts), fields=200)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    for name in args.parts:
        parts[name](args)
