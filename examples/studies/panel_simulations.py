"""Tables 3.1 and 3.2 of Deb (2018), and the coverage of StationPanel's intervals."""

import calendar
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support import panels
from examples.support.report import options, publish, show

DECAYS = (0.1, 0.75)
CASES = {"plain": ("known", None), "weighted": ("known", 6), "grid": ("grid", None)}
# Size and power in Table 3.1, then in Table 3.2, by weeks and stations.
PAPER = {
    (52, 10): (0.052, 0.224, 0.058, 0.232),
    (52, 20): (0.050, 0.512, 0.046, 0.394),
    (52, 50): (0.048, 0.786, 0.046, 0.678),
    (104, 10): (0.056, 0.312, 0.048, 0.268),
    (104, 20): (0.058, 0.578, 0.042, 0.478),
    (104, 50): (0.042, 0.820, 0.062, 0.714),
    (261, 10): (0.054, 0.428, 0.058, 0.358),
    (261, 20): (0.044, 0.702, 0.050, 0.500),
    (261, 50): (0.046, 0.868, 0.066, 0.794),
}


def rejections(weeks, count, replicates):
    """With no trend, a linear one and a quadratic one. Sites are redrawn every 50 replicates."""
    rng, rejected = np.random.default_rng([weeks, count]), np.zeros(3)
    for replicate in range(replicates):
        if replicate % 50 == 0:
            sites = count**2 * rng.random((count, 2))
            table = panels.layout(sites, weeks, 0)
            table[["a", "b", "z"]] = rng.normal(size=(len(table), 3))
            model = bs.StationPanel(table, *panels.COLUMNS, covariates=["a", "b"])
            read, months = model._form.mean, table["date"].dt.month.to_numpy() - 1
            region, elapsed = read.panel.region, np.repeat(np.linspace(0, 1, weeks), count)
        sill, *ratios = 3 / rng.gamma(4, size=12)
        z = panels.noise(
            sites, region, months[::count], sill, DECAYS, sill * np.array([1, *ratios]), rng
        )
        z += table[["a", "b"]].to_numpy() @ rng.normal(size=2) + rng.normal(size=12)[months]
        slopes = np.tile(rng.normal(size=region.max() + 1)[region], weeks)
        for k, trend in enumerate([0, slopes * elapsed, -np.abs(slopes) * elapsed**2]):
            # This skips the reading.
            model._form.mean = replace(read, panel=replace(read.panel, y=z + trend))
            rejected[k] += model.interaction_test(decays=DECAYS).p_value < 0.05
    return rejected / replicates


def tables(replicates):
    rows = []
    for (weeks, count), paper in PAPER.items():
        size, linear, quadratic = rejections(
            weeks, count, replicates if weeks < 261 else 2 * replicates // 5
        )
        rows.append({
            "weeks": weeks,
            "stations": count,
            "size (Tables 3.1, 3.2)": f"{size:.3f} ({paper[0]:.3f}, {paper[2]:.3f})",
            "power, linear (3.1)": f"{linear:.3f} ({paper[1]:.3f})",
            "power, quadratic (3.2)": f"{quadratic:.3f} ({paper[3]:.3f})",
        })  # fmt: skip
    publish("panel tests", rows)


def coverage(replicates):
    """Of the default posterior, from short chains. Trends and nuggets are pooled."""
    nuggets = pd.Series(panels.NUGGETS, [f"nugget[{name}]" for name in calendar.month_abbr[1:]])
    rows = []
    for count, weeks, missing in ((16, 104, 0.3), (66, 522, 0.2)):
        rng, hits = np.random.default_rng(1), []
        for seed in range(replicates):
            table, truth = panels.network(count, weeks, rng, missing, coupled=True)
            model = bs.StationPanel(table, *panels.COLUMNS, covariates=["a", "b"], regions="region")
            truth = pd.concat([truth, nuggets])
            with warnings.catch_warnings(action="ignore", category=bs.BayesspecWarning):
                fit = model.sample(500, 100, 1, seed, target_accept=0.85, progressbar=False)
            summary = fit.summary().loc[truth.index]
            hits.append((summary["lower"] < truth) & (truth < summary["upper"]))
        shares = 100 * pd.DataFrame(hits).mean()
        pooled = shares.groupby(lambda row: re.sub(r"(trend|nugget).*", r"\1s", row), sort=False)
        rows.append({"stations": count, "weeks": weeks, "missing": f"{missing:.0%}"})
        rows[-1] |= dict(pooled.mean())
        show(rows[-1:], digits=0)
    publish("panel coverage", rows, digits=0)


def published(replicates, cases):
    """The sill is January's nugget, as the paper has it. A quarter of the values exceed 6."""
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # counted instead
    known = {"space_decay": 0.01, "time_decay": 1.0}
    nuggets = {"nugget[Apr]": 0.4, "nugget[Jul]": 0.2, "nugget[Dec]": 0.4 + 0.1 * np.sqrt(3)}
    rows = []
    for decays, threshold in (CASES[name] for name in cases):
        rng, hits, warned = np.random.default_rng(1), [], 0
        for _ in range(replicates):
            table, truth = panels.network(12, 104, rng, sill=0.6)
            truth = pd.concat([truth.drop(list(known)), pd.Series(nuggets)])
            fit = bs.StationPanel(
                table,
                *panels.COLUMNS,
                covariates=["a", "b"],
                regions="region",
                likelihood="published",
                threshold=threshold,
                priors=known if decays == "known" else None,
            ).map(progressbar=False)
            summary = fit.summary().loc[truth.index]
            hits.append((summary["lower"] < truth) & (truth < summary["upper"]))
            warned += bool(fit.warnings)
        rows.append({"decays": decays, "threshold": str(threshold)})
        rows[-1] |= {**(100 * pd.DataFrame(hits).mean()), "fits that warned": warned}
    publish("panel published", rows, digits=0)


if __name__ == "__main__":
    args = options(
        __doc__, parts=["tables", "coverage", "published"], tests=500, panels=100, cases=list(CASES)
    )
    if "tables" in args.parts:
        tables(args.tests)
    if "coverage" in args.parts:
        coverage(args.panels)
    if "published" in args.parts:
        published(args.panels, args.cases)
