"""Kriging a file of scattered values."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.commands.outputs import require_writable, say
from bayesspec.commands.predictions import RESULTS, SUFFIXES, require_format, write_prediction
from bayesspec.commands.targets import SiteLayout, other_columns, sites_to_predict, target_cells
from bayesspec.data.censoring import flag_name, read_marks
from bayesspec.data.files.rasters import is_raster_file, read_raster
from bayesspec.data.files.reading import read_table
from bayesspec.data.files.vectors import is_vector_file
from bayesspec.data.formula.parsing import parse
from bayesspec.data.targets import read_targets
from bayesspec.families.choice import FAMILIES
from bayesspec.gp.covariance.spec import Covariance, Matern
from bayesspec.models.base import source_of
from bayesspec.models.matern.model import MaternField, observations_of
from bayesspec.models.sources import TableSource
from bayesspec.results.check import NO_MISFIT
from bayesspec.results.predictive import Wanted
from bayesspec.runtime.messages import require_count, require_positive, silenced

COVARIANCES: dict[str, Covariance | str] = {"auto": "auto", "matern": Matern()}
_MODELLING = ("transform", "error", "family", "trials", "exposure", "crs")
_READING = ("header", "sheet", "encoding", "separator", "decimal", "dayfirst", "missing", "real")


def run(a: Namespace) -> None:
    rasters = [name for name in a.covariates if is_raster_file(name)]
    columns = [name for name in a.covariates if name not in rasters]
    covariates = [
        read_raster(name, real=a.real) if name in rasters else name for name in a.covariates
    ]
    groups: list[str] = []  # which the targets may lack
    free = [*columns, *(band for own in covariates if not isinstance(own, str) for band in own)]
    if a.formula is not None:
        a.value, _, formula = parse(a.formula)
        known, free = [*(a.coords or ()), *free], [name for name in free if name not in formula]
        groups = [name for name in formula if name in formula.groupings and name not in known]
        columns += [name for name in formula if name not in (*known, *groups)]
    _require_arguments(a, columns, rasters)
    reading = {name: getattr(a, name) for name in _READING}
    data, censored = _read(a, [*columns, *groups], reading)
    options = {name: getattr(a, name) for name in _MODELLING}
    options |= {"censored": censored, "covariance": COVARIANCES[a.covariance]}
    options["mean"] = a.mean or ("learned" if free and a.method != "classical" else "linear")
    model = MaternField(data, a.formula or a.value, a.coords, covariates=covariates, **options)

    o, source = observations_of(model), source_of(model)
    assert isinstance(source, TableSource)
    sites = SiteLayout(source.table, o.frame, o.placement)
    sizes = [name for name in (a.trials, a.exposure) if name is not None]
    if a.at is None:
        targets = target_cells(a, sites, rasters).assign(dict.fromkeys(sizes, 1))
    else:
        given = [name for name in groups if name in other_columns(a)]
        targets = sites_to_predict(a, sites, [*columns, *given, *sizes], reading)
    require_format(a.out, targets, o.placement, len(o.frame.names))
    with silenced():  # an error comes now, not after the fit, and a warning only then
        needed = [name for name in o.design.covariates if name not in groups]
        read_targets(targets, o.frame.names, needed, gaps=o.design.gaps, placement=o.placement)

    fit = getattr(model, a.method)(seed=a.seed)
    if a.save_fit:
        fit.save(a.save_fit)
    # A map of single trials or counts would have limits of 0 and 1, so it is of their expectation.
    found = fit.predict(targets, noise=FAMILIES[a.family].link.name == "identity", limit=a.limit)
    others = None if a.at is None else other_columns(a)
    write_prediction(a.out, found, a.coords or o.frame.names, o.placement, others)
    if a.png:
        from bayesspec.commands.pictures import write_picture  # matplotlib is slow to import

        write_picture(a.png, fit, found, a.value, a.limit)
    say(fit)
    say("\n".join(fit.check().messages) or NO_MISFIT)
    say("Wrote " + ", ".join(str(path) for path in (a.out, a.png, a.save_fit) if path))


def _read(
    a: Namespace, covariates: list[str], reading: dict[str, Any]
) -> tuple[pd.DataFrame, str | None]:
    """The data, and the name of any column that marks detection limits."""
    others = [name for name in (a.error, a.trials, a.exposure, a.censored) if name is not None]
    columns = [a.value, *(a.coords or ()), *covariates, *others]
    data = read_table(a.file, columns=columns, censored=a.value, **reading)
    in_cells = read_marks(data[flag_name(a.value)])
    if a.censored is not None:
        data[a.censored] = np.where(in_cells == "", read_marks(data[a.censored]), in_cells)
    return data, a.censored or (flag_name(a.value) if (in_cells != "").any() else None)


def _require_arguments(a: Namespace, columns: list[str], rasters: list[str]) -> None:
    if a.value is None:
        raise ValueError("--formula needs the column to map on the left of its ~.")
    if a.out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in .tif, .gpkg, .nc or .csv, not {a.out.name!r}.")
    if a.coords is None and a.file.exists() and not is_vector_file(a.file):
        raise ValueError(f"Give --coords, since {a.file} has no geometry.")
    if columns and a.at is None:
        raise ValueError(
            f"A grid has no {columns[0]!r}. Give it as a raster, such as --covariates "
            f"{columns[0]}.tif, or give --at, a file of sites with their values."
        )
    if a.mask and a.at:
        raise ValueError("--mask is for a grid. Leave it or --at out.")
    if a.grid is not None:
        require_count("--grid", a.grid, 2)
    if a.resolution is not None:
        require_positive("--resolution", a.resolution)
    if a.seed is not None:
        require_count("--seed", a.seed, 0)
    Wanted.checked(True, 0, a.limit)
    if a.png and len(a.coords or ()) > 2:
        raise ValueError("--png needs one or two coordinates.")
    if taken := set(a.coords or ()) & {*RESULTS, "site"}:
        raise ValueError(f"A coordinate cannot be named {taken.pop()!r}, which the output uses.")
    inputs = a.file, a.at, a.like, a.mask, *rasters
    require_writable((a.out, a.png), a.save_fit, a.force, inputs)
