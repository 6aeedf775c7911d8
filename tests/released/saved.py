"""A saved fit of every kind, with what it reported when it was saved.

    python -m tests.released.saved    # add those that the present format version lacks

A file that exists is never written again.
"""

import json
import lzma
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bayesspec as bs
from bayesspec.results.storage import FORMAT_VERSION
from bayesspec.runtime.records import KEYS
from tests.released import cases
from tests.released.cases import CASES, LEVELS, PANEL, PLACES, SERIES, VISITS, XY, Case
from tests.released.results import numbers

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEASURED = PANEL.assign(z=PANEL["z"].abs(), sd=0.1)
COMBINED = cases.SURVEYS[::2].assign(w=lambda t: np.sin(t["z"]) + t["x"], sd=0.1)
CORNER = cases.GRID.to_numpy()[:15, :15]
LIMIT = np.nanquantile(CORNER, 0.8)
MOSTLY_NOTHING = cases.with_responses(cases.SITES).assign(catch=lambda t: t["catch"] + 1e-3)
GROUPED = cases.with_responses(cases.SITES).assign(
    g=lambda t: np.where(t.index % 2, "odd", "even"),
    h=lambda t: t.index % 7,
    pair=lambda t: t.index // 2,
)
LEVELLED = PLACES.assign(g="odd", h=[0, 3, 99], pair=[1, 2, -1])
BENT = GROUPED.assign(z=lambda t: t["z"] + 3 * t["c"].abs())[:100]
ROUGH = np.sin(np.arange(225.0) ** 2).reshape(15, 15) * 2
KINDS = CASES | {
    "wavelet thresholded": Case(cases.wavelets(), PLACES, {"threshold": 0.5}),
    "panel published": Case(cases.network(likelihood="published", threshold=6.0), VISITS),
    "panel measured": Case(
        lambda: bs.StationPanel(
            MEASURED, "z", XY, "t", "id", covariance=bs.Matern(), error="sd", regions="zone"
        ),
        VISITS,
    ),
    "clusters published": Case(
        lambda: bs.SeriesClusters(SERIES.T, n_clusters=2, likelihood="published"), SERIES.T[:3]
    ),
    "asynchronous published": Case(cases.related(delay=12, likelihood="published"), LEVELS),
    "asynchronous periodic": Case(cases.related(delay=12, season=100), None),
    "matern several combined": Case(
        cases.scattered(
            COMBINED,
            ["z", "w"],
            time="t",
            error=["sd", None],
            varying_coefs=["c"],
            covariance="auto",
        ),
        cases.LATER,
    ),
    "matern directed time": Case(
        cases.scattered(cases.SURVEYS, time="t", covariance=bs.Matern(1.5, True)), cases.LATER
    ),
    "lattice censored": Case(
        cases.gridded(
            CORNER.clip(max=LIMIT), censored=np.where(CORNER > LIMIT, ">", ""), error=0.1
        ),
        cases.CELLS,
    ),
    "matern damped": Case(
        cases.scattered(MOSTLY_NOTHING, "catch", covariance="auto", transform="log"), PLACES
    ),
    "matern bounded": Case(cases.observed_as("catch"), PLACES),
    "matern terms": Case(
        cases.scattered(GROUPED, "z ~ 0 + g + s(c) + (c|h) + offset(x / 2)", covariance="auto"),
        LEVELLED,
    ),
    "matern many groups": Case(
        cases.scattered(
            GROUPED,
            "count ~ c + I(2 * c) + (1|pair) + (0 + c|pair)",
            family="poisson",
            covariance=None,
        ),
        LEVELLED,
    ),
    "lattice terms": Case(
        cases.gridded(
            CORNER,
            formula="~ s(h, period=7)",
            covariates={"h": np.indices((15, 15)).sum(axis=0) / 2},
        ),
        cases.CELLS.assign(h=1.5),
    ),
    "matern learned": Case(
        cases.scattered(
            BENT, "z ~ (1|h)", covariates=["c", "g"], mean="learned", covariance="auto"
        ),
        LEVELLED.assign(c=[0.5, np.nan, 9]),
    ),
    "lattice learned": Case(
        cases.gridded(
            np.exp(CORNER / 4 + np.abs(ROUGH)),
            covariates={"h": ROUGH},
            mean="learned",
            family="gamma",
        ),
        cases.CELLS.assign(h=1.5),
    ),
    "matern delta": Case(
        cases.scattered(
            cases.SURVEYS.assign(z=lambda t: (t["z"] - t["z"].median()).clip(0)),
            time="t",
            space_time="independent",
            family="delta_gamma",
        ),
        cases.LATER,
    ),
    "matern extras": CASES["matern"]._replace(classical=None),
}
# A mode is saved as a sample is, but with a hundred times the draws, so a few stand for the rest.
MODES = ("matern", "matern poisson", "lattice", "wavelet", "panel", "asynchronous")
EXTRAS = {"matern extras": {"log_likelihood": True, "posterior_predictive": 4}}


def report(fit, name):
    """Its summary, and what it predicts at the case's targets."""
    summary = fit.summary()
    found = {row: summary.loc[row, ["estimate", "sd"]].tolist() for row in summary.index}
    if KINDS[name].targets is not None:
        found |= numbers("prediction", fit.predict(KINDS[name].targets))
    return found


def add(name, method, folder):
    stem = f"{name.replace(' ', '-')}-{method}"
    packed = folder / f"{stem}.nc.xz"
    arguments = {
        "map": {} if name in MODES else None,
        "sample": {"draws": 10, "tune": 60, "chains": 2} | EXTRAS.get(name, {}),
        "classical": KINDS[name].classical,
    }[method]
    if packed.exists() or arguments is None:
        return
    fit = getattr(KINDS[name].build(), method)(**arguments, seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(path := Path(scratch, "fit.nc"))
        expected = {"case": name, "report": report(fit, name)}
        (folder / f"{stem}.json").write_text(json.dumps(expected) + "\n")
        packed.write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    (folder := FIXTURES / f"v{FORMAT_VERSION}").mkdir(exist_ok=True)
    bs.load  # noqa: B018  (it registers the records of every model)
    listed = ",\n".join(
        f"  {json.dumps(name)}: {json.dumps(list(KEYS[name]))}" for name in sorted(KEYS)
    )
    (FIXTURES / "format.json").write_text(f"{{\n{listed}\n}}\n")
    for name in KINDS:
        for method in ("map", "sample", "classical"):
            add(name, method, folder)
