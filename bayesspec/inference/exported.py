"""A calibrated posterior or likelihood as a PyTensor graph, for PyMC's own samplers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayesspec.inference.coordinates import Calibrating, ChangeOfCoordinates
from bayesspec.inference.density import Density, unchanged
from bayesspec.inference.posterior import Optimum

WHITENED = "whitened"


def calibrated_model(optimum: Optimum) -> pm.Model:
    """Its one free variable is about standard normal, so a sampler needs no tuning and no start."""
    density, source = optimum.density, optimum.density.model
    named = [*source.free_RVs, *source.deterministics]

    def at(u: Any, outputs: list[Any]) -> list[Any]:
        x = (
            u
            if density.reparameterisation is unchanged
            else ChangeOfCoordinates(density.reparameterisation)(u)
        )
        return graph_replace(outputs, _value_variables(density, x), strict=False)

    with pm.Model(model=None) as model:
        z = pm.Flat(WHITENED, shape=len(optimum.mode.point))
        u = adjusted = optimum.mode.point + (optimum.mode.root * z).sum(axis=1)
        if optimum.adjustment is not None:
            adjusted = optimum.adjustment.offset + (optimum.adjustment.matrix * u).sum(axis=1)
        prior, *values = at(u, [source.varlogp, *source.replace_rvs_by_values(named)])
        for variable, value in zip(named, values, strict=True):
            pm.Deterministic(variable.name, value)
        pm.Potential("prior", prior)
        pm.Potential("likelihood", at(adjusted, [source.datalogp])[0])
    return model


def likelihood_term(
    model: pm.Model, given: Mapping[str, Any], optimum: Optimum | None = None
) -> Any:
    """`model`'s log-likelihood at the `given` free variables, or `optimum`'s calibrated one."""
    if optimum is None:
        shaped = {rv: _like(rv, given[rv.name]) for rv in model.free_RVs}
        return pt.sum(graph_replace(model.potentials, shaped, strict=False))
    density, model = optimum.density, optimum.density.model
    if optimum.adjustment is None:
        return likelihood_term(model, given)
    parts = [unconstrained(model, rv, _like(rv, given[rv.name])).ravel() for rv in model.free_RVs]
    x = ChangeOfCoordinates(Calibrating(density.reparameterisation, optimum.adjustment))(
        pt.concatenate(parts)
    )
    return graph_replace(model.datalogp, _value_variables(density, x), strict=False)


def unconstrained(model: pm.Model, rv: Any, value: Any) -> Any:
    """A free variable's values, with any leading axes, on the scale that is sampled."""
    transform = model.rvs_to_transforms[rv]
    return value if transform is None else transform.forward(value, *rv.owner.inputs)


def _like(rv: Any, value: Any) -> Any:
    value = pt.cast(value, rv.dtype)
    if value.ndim != rv.ndim:
        raise ValueError(f"{rv.name} must have {rv.ndim} dimensions, not {value.ndim}.")
    return pt.specify_shape(value, rv.type.shape) if rv.ndim else value


def _value_variables(density: Density, x: Any) -> dict[Any, Any]:
    """Each one's part of the unconstrained vector."""
    model, sizes = density.model, [math.prod(shape) for shape in density.shapes]
    found = {}
    for rv, shape, end, size in zip(
        model.free_RVs, density.shapes, np.cumsum(sizes), sizes, strict=True
    ):
        part = x[end - size : end].reshape(shape) if shape else x[end - 1]
        found[model.rvs_to_values[rv]] = part
    return found
