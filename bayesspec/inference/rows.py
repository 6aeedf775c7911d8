"""Draws as labelled variables, and the names that a summary gives to their entries."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.runtime.arrays import Array

SAMPLE = ("chain", "draw")


def rows_of(dataset: xr.Dataset) -> tuple[list[str], Array]:
    """A name such as `beta[depth]` for every entry, and the values with entries on axis 0."""
    names, blocks = [], []
    for name, variable in dataset.items():
        own = [dim for dim in variable.dims if dim not in SAMPLE]
        for labels in itertools.product(*(variable[dim].to_numpy() for dim in own)):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
        values = variable.transpose(*own, ...).to_numpy()
        blocks.append(values.reshape(-1, *values.shape[len(own) :]))
    return names, np.concatenate(blocks)


def as_dataset(draws: Mapping[str, Any]) -> xr.Dataset:
    """Of arrays whose first axes are chain and draw."""
    found = {}
    for name, values in draws.items():
        own = [f"{name}_dim_{k}" for k in range(np.ndim(values) - len(SAMPLE))]
        found[name] = ([*SAMPLE, *own], np.asarray(values))
    return xr.Dataset(found)
