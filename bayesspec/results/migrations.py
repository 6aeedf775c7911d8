"""How a saved fit of each earlier format version becomes one of the next."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.geometry import diameter
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory

ARRAYS = "arrays"  # the group that holds every plain array


def _add_drift(description: Any, groups: dict[str, xr.Dataset]) -> Any:
    """Version 2 has a panel's `drift_sill` and `drift_decay` before its nuggets."""
    if description["record"] == "panel_fit":
        name = description["fields"]["parameters"]["array"]
        old = groups[ARRAYS][name]
        new = np.insert(old.to_numpy(), [7, 7], [0.0, 1.0], axis=1)
        groups[ARRAYS] = groups[ARRAYS].drop_vars(name).assign({name: (old.dims, new)})
    return description


class _Rewriter:
    """Version 3 has one kind of fit for a field, which holds each factor of its model.

    Before it there was a kind for each combination of a family and a time, and two for grids.
    """

    def __init__(self, arrays: xr.Dataset) -> None:
        self._arrays = arrays

    def rewrite(self, kind: str, old: dict[str, Any]) -> Any:
        on_grid = kind.startswith("lattice")
        key = "grid" if on_grid else "observations"
        data, scale = old[key]["fields"], old.get("scale")
        if data.get("response"):
            response = data["response"]["fields"]
            response["side"] = self._stored(-self._read(response.pop("below")).astype(np.int8))
        new = {"estimates": old["estimates"], key: old[key], "curves": old["curves"]}
        new |= {"scales": [scale] if scale else [], "latent": old.get("latent")}
        new |= self._grid(old, data) if on_grid else self._scattered(old, data)
        new["options"] = _options(new["model"], data, on_grid, new["covariance"]["fields"])
        return _record("grid_fit" if on_grid else "field_fit", **new)

    def _grid(self, old: dict[str, Any], grid: dict[str, Any]) -> dict[str, Any]:
        values, basis = self._read(grid["values"]), None
        if old["matern"]:
            basis = self._stored(self._read(grid["axes"]["fields"]["basis"]))
        regression = {name: old[name] for name in ("coefficients", "roots")}
        return {
            "model": old["model"],
            "mean": _record("mean", width=self._read(old["coefficients"]).shape[1]),
            "covariance": _record("grid_covariance", shape=list(values.shape), basis=basis),
            "solver": _record(
                "dense_solver" if np.isfinite(values).sum() <= 500 else "grouped_solver"
            ),
            "ensemble": _record("ensemble", theta=old["parameters"], **regression),
            "spectrum": old["tile_spectrum"],
            "variation": None,
        }

    def _scattered(self, old: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
        ensemble, y, points = (
            old["ensemble"]["fields"],
            self._read(data["y"]),
            self._read(data["points"]),
        )
        ensemble["theta"], words = ensemble.pop("parameters"), _words(old["covariance"])
        words = f"auto, which is {words} with a local scale" if old.get("scale") else words
        mean = {"width": self._read(data["x"]).shape[1], "variables": y.size // len(y)}
        covariance: dict[str, Any] = {"label_unit": diameter(points) / len(y)}
        if dynamics := old.get("dynamics"):
            data["timeline"] = dynamics["fields"].pop("timeline")
            times = self._read(data["timeline"]["fields"]["times"])
            dynamics["fields"] |= {"start": float(times.min()), "span": float(np.ptp(times))}
            covariance["dynamics"] = dynamics
        if variation := old.get("variation"):
            draws = variation["fields"]
            surfaces, unit = draws.pop("surfaces")["fields"], draws.pop("sd")
            draws["shared"] = surfaces.pop("shared", None)
            mean["blocks"] = [self._block(j, surfaces) for j in surfaces.pop("columns")]
            mean["units"] = [unit] if mean["blocks"] else []
            covariance["surfaces"] = _record("surfaces", **surfaces) if surfaces["names"] else None
        return {
            "model": f"{words}, {old['likelihood']} likelihood",
            "mean": _record("mean", **mean),
            "covariance": _record("field_covariance", **covariance),
            "solver": _record("dense_solver" if ensemble.pop("dense") else "grouped_solver"),
            "ensemble": old["ensemble"],
            "spectrum": old["spectrum"],
            "variation": variation,
        }

    def _block(self, column: int, surfaces: dict[str, Any]) -> Any:
        """An array serves one record, so each block has its own."""
        grid = dict(surfaces["grid"]["fields"])
        grid |= {end: self._stored(self._read(grid[end])) for end in ("low", "high")}
        root = self._stored(self._read(surfaces["root"]))
        return _record(
            "varying_coefficient", column=column, grid=_record("spline_grid", **grid), root=root
        )

    def _read(self, reference: dict[str, str]) -> Array:
        return self._arrays[reference["array"]].to_numpy()

    def _stored(self, values: Array) -> dict[str, str]:
        require_memory(
            2 * (self._arrays.nbytes + values.nbytes), "The fit", "Open it on a larger machine"
        )
        name = f"migrated.{len(self._arrays)}"
        self._arrays[name] = ([f"{name}.{axis}" for axis in range(values.ndim)], values)
        return {"array": name}


def _one_field(description: Any, groups: dict[str, xr.Dataset]) -> Any:
    kind = description["record"]
    if not re.fullmatch("matern(_family)?(_time)?_fit|lattice(_family)?_fit", kind):
        return description
    return _Rewriter(groups[ARRAYS]).rewrite(kind, description["fields"])


def _record(kind: str, **fields: Any) -> Any:
    return {"record": kind, "fields": fields}


def _words(covariance: Any) -> str:
    """Its repr."""
    kind, fields = covariance["record"], covariance["fields"]
    if kind == "nested":
        return " + ".join(map(_words, fields["terms"]))
    settings = [] if fields.get("nu") is None else [f"nu={fields['nu']:g}"]
    return f"{kind.title()}({', '.join(settings + ['anisotropic=True'] * fields['anisotropic'])})"


def _options(
    model: str, data: dict[str, Any], on_grid: bool, covariance: dict[str, Any]
) -> list[str]:
    """As the table of refusals names them, from the model's words and from its data."""
    likelihood, response = model.split()[-2], (data.get("response") or {}).get("fields", {})
    family = response.get("family_name", "gaussian")
    holds = {
        likelihood: not on_grid or likelihood in ("tiles", "pooled"),
        "periodogram": on_grid and likelihood != "tiles",
        "grid": on_grid,
        "spectrum": on_grid and not covariance["basis"],
        "auto": model.startswith("auto"),
        "learned": "Multiscale" in model,
        "nested": " + " in model,
        "anisotropic": "anisotropic" in model,
        "free nu": "nu=" not in model,
        "varying": covariance.get("surfaces"),
        "time": data.get("timeline"),
        "several": not on_grid and isinstance(data["value"], list),
        "transform": data.get("transform"),
        "error": data.get("error") is not None,
        "censored": response.get("censored_name") is not None,
        "family": family != "gaussian",
        "link": family not in ("gaussian", "student"),
    }
    return sorted(name for name, true in holds.items() if true)


# MIGRATIONS[v] rewrites the description and the groups of version v as those of version v + 1.
MIGRATIONS: dict[int, Callable[[Any, dict[str, xr.Dataset]], Any]] = {1: _add_drift, 2: _one_field}
