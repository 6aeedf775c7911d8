"""Kriging a file of scattered values."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesspec.commands.outputs import require_writable
from bayesspec.data.files.censoring import flag_name
from bayesspec.data.files.layout import normal_name
from bayesspec.data.files.reading import read_as_typed, read_table
from bayesspec.data.files.writing import write_csv
from bayesspec.data.geometry import Frame, in_one_piece
from bayesspec.data.tables import number_matrix
from bayesspec.families.choice import FAMILIES
from bayesspec.gp.covariance.spec import Covariance, Matern
from bayesspec.models.matern.model import MaternField
from bayesspec.results.predictive import SUMMARIES
from bayesspec.results.storage import write_atomically
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import require_count, silenced

COVARIANCES: dict[str, Covariance | str] = {"auto": "auto", "matern": Matern()}
_CELLS = {1: 500, 2: 150, 3: 40}  # along the longest side, by the number of coordinates
_MODELLING = ("covariates", "transform", "error", "family", "trials", "exposure")
_READING = ("header", "sheet", "encoding", "separator", "decimal", "dayfirst", "missing")


def run_krige(a: Namespace) -> None:
    _require_arguments(a)
    reading = {name: getattr(a, name) for name in _READING}
    data, censored = _read(a, reading)
    options = {name: getattr(a, name) for name in _MODELLING}
    options["censored"] = censored
    model = MaternField(data, a.value, a.coords, covariance=COVARIANCES[a.covariance], **options)
    sizes = [name for name in (a.trials, a.exposure) if name is not None]
    if a.at is None:
        targets = _grid(data.dropna(), a.coords, a.grid or _CELLS[len(a.coords)])
        targets = targets.assign(dict.fromkeys(sizes, 1))
    else:
        reading |= {"header": None, "sheet": None}
        targets = read_table(a.at, columns=[*a.coords, *a.covariates, *sizes], **reading)
        number_matrix(targets, a.coords)  # text there is an error now, not after the fit

    fit = getattr(model, a.method)(seed=a.seed)
    print(fit, flush=True)
    if a.save_fit:
        fit.save(a.save_fit)
    # A map of single trials or counts would have limits of 0 and 1, so it is of their expectation.
    found = fit.predict(targets, noise=FAMILIES[a.family].link.name == "identity")
    if a.out.suffix.lower() == ".csv":
        table = found.to_dataframe().reset_index()[[*a.coords, *SUMMARIES]]
        if a.at is not None:
            table = pd.concat([_other_columns(a), table], axis=1)
        write_atomically(a.out, lambda partial: write_csv(table, partial))
    else:
        named = found.rename({n: n.replace("/", "_") for n in a.coords if "/" in n})
        write_atomically(a.out, lambda partial: named.to_netcdf(partial, engine="h5netcdf"))
    if a.png:
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        for name, ax in zip(("mean", "sd"), figure.subplots(1, 2), strict=True):
            fit.plot_map(found, name, ax=ax).set_title(f"{a.value}: {name}", parse_math=False)
        write_atomically(a.png, lambda partial: figure.savefig(partial, format="png", dpi=100))
    print("Wrote", ", ".join(str(path) for path in (a.out, a.png, a.save_fit) if path))


def _read(a: Namespace, reading: dict[str, Any]) -> tuple[pd.DataFrame, str | None]:
    """The data, and the name of any column that marks detection limits."""
    others = [name for name in (a.error, a.trials, a.exposure, a.censored) if name is not None]
    columns = [a.value, *a.coords, *a.covariates, *others]
    if a.censored is not None:
        return read_table(a.file, columns=columns, **reading), a.censored
    data = read_table(a.file, columns=columns, censored=a.value, **reading)
    return data, flag_name(a.value) if data[flag_name(a.value)].any() else None


def _require_arguments(a: Namespace) -> None:
    if a.out.suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"--out must end in .nc or .csv, not {a.out.name!r}.")
    if a.covariates and a.at is None:
        raise ValueError("A grid has no covariates. Give --at, a file of sites with their values.")
    if a.grid is not None:
        require_count("--grid", a.grid, 2)
    if a.seed is not None:
        require_count("--seed", a.seed, 0)
    if a.png and len(a.coords) > 2:
        raise ValueError("--png needs one or two coordinates.")
    if taken := set(a.coords) & {*SUMMARIES, "site"}:
        raise ValueError(f"A coordinate cannot be named {taken.pop()!r}, which the output uses.")
    outputs, inputs = (
        [p for p in paths if p] for paths in ((a.out, a.png, a.save_fit), (a.file, a.at))
    )
    require_writable(outputs, a.force, inputs)


def _grid(data: pd.DataFrame, coords: list[str], cells: int) -> xr.Dataset:
    """Over the sites' bounding box, in cells that are about square."""
    names, lonlat = Frame.arrange(coords, None, depth=True)
    raw = number_matrix(data, names)
    if lonlat:
        raw[:, 0] = in_one_piece(raw[:, 0])
    sides = np.ptp(raw, axis=0)
    if lonlat:
        sides[0] *= np.cos(np.radians(raw[:, 1].mean()))
        sides[2:] = sides[:2].max() * (sides[2:] > 0)  # a depth is in no comparable unit
    counts = np.round((cells - 1) * sides / sides.max()).astype(int) + 1
    require_rows(int(np.prod(counts.astype(float))), "cells")
    axes = [
        (n, np.linspace(c.min(), c.max(), k)) for n, c, k in zip(names, raw.T, counts, strict=True)
    ]
    return xr.Dataset(coords=dict(axes[::-1]))


def _other_columns(a: Namespace) -> pd.DataFrame:
    """Of the file of sites, such as their names, as they were typed."""
    with silenced():  # it has been read once
        table = read_as_typed(a.at, a.encoding, a.separator)
    own = set(map(normal_name, a.coords))
    table = table.loc[:, [normal_name(name) not in own for name in table]]
    return table.rename(columns={name: f"{name}_given" for name in SUMMARIES})
