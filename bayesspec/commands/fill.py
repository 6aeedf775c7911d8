"""Filling the gaps of a raster."""

from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.commands.krige import COVARIANCES
from bayesspec.commands.outputs import require_writable, say
from bayesspec.commands.pictures import write_picture
from bayesspec.commands.predictions import write_prediction
from bayesspec.data.files import rasters
from bayesspec.data.geo.cf import MASK, Legend, declared_crs
from bayesspec.data.geo.classes import holds_classes
from bayesspec.data.geo.crs import Crs
from bayesspec.data.geo.layers import raster_values
from bayesspec.data.geo.placement import NOWHERE
from bayesspec.data.geo.sources import require_agreement
from bayesspec.models.lattice.degrees import UnevenCellsError
from bayesspec.models.lattice.model import LatticeField
from bayesspec.models.matern.model import MaternField
from bayesspec.results.target_grid import masked, read_region
from bayesspec.runtime.messages import listing, require_count, warn


def run(a: Namespace) -> None:
    if a.out.suffix.lower() not in (*rasters.SUFFIXES, ".nc"):
        raise ValueError(f"--out must end in .tif or .nc, not {a.out.name!r}.")
    if a.seed is not None:
        require_count("--seed", a.seed, 0)
    require_writable((a.out, a.png), a.save_fit, a.force, (a.file, a.mask))
    raster = _read_band(a)
    raster = raster.copy(data=raster_values(raster, raster.name))
    if holds_classes(raster, raster.to_numpy()):
        raise ValueError(
            f"{a.file} seems to hold classes, which cannot be kriged. If they are a quantity, give "
            "the band a unit, or use LatticeField."
        )
    wanted = raster.isnull()
    if a.mask is not None:
        wanted &= masked(raster.to_dataset(), read_region(a.mask, "--mask"))[MASK].variable
    options: dict[str, Any] = {"covariance": COVARIANCES[a.covariance], "transform": a.transform}
    try:
        model, cells = LatticeField(raster, **options), None
    except UnevenCellsError:
        model, cells = MaternField(raster, raster.name, **options), raster  # type: ignore[assignment]
    if not wanted.any():
        warn(f"{a.file} has no gap to fill. If a number stands for one, declare it as nodata.")

    fit = getattr(model, a.method)(seed=a.seed)
    if a.save_fit:
        fit.save(a.save_fit)
    found = fit.predict(cells)
    for name, band in found.data_vars.items():
        kept = 0 * raster if name == "sd" else raster
        band.data = np.where(wanted, band, kept)
    write_prediction(a.out, found, (), NOWHERE)
    if a.png:
        write_picture(a.png, fit, found, str(raster.name), None)
    say(fit)
    say(f"Filled {int(wanted.sum()):,} cells.")
    say("Wrote " + ", ".join(str(path) for path in (a.out, a.png, a.save_fit) if path))


def _read_band(a: Namespace) -> xr.DataArray:
    bands = rasters.read_raster(a.file, real=a.real)
    if len(bands) > 1:
        first = next(iter(bands))
        raise ValueError(
            f"{a.file} has the bands {listing(bands)}. Name one, as in {a.file.name}:{first}"
        )
    given, own = None if a.crs is None else Crs.parse(a.crs), declared_crs(bands)
    require_agreement(given, own, np.column_stack([bands[name][[0, -1]] for name in "xy"]))
    if (crs := given or own) is None:
        raise ValueError(
            f"{a.file} has no CRS, so its cells could be in degrees or in lengths. Give the one "
            "that it is in, such as --crs EPSG:32633."
        )
    if a.out.suffix.lower() != ".nc":
        rasters.require_writable_crs(crs)
    plain = bands.assign_coords({name: bands[name].to_numpy() for name in "xy"})
    return next(iter(Legend(("x", "y"), crs).added_to(plain).data_vars.values()))
