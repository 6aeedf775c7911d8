"""The nonparametric estimates of Matsuda (2013, eq. 7): a Matérn for each window by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayesspec.gp.covariance.parameters import Parameters, isotropic_vector
from bayesspec.gp.covariance.priors import MAX_NU
from bayesspec.models.matern.windows.likelihood import window_data, window_kernel
from bayesspec.models.matern.windows.ordinates import WindowOrdinates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

_REACH = 9.0  # in logs, about the start: the paper's parameter space is compact too
_LEAST_NU = 0.05
_NEAR_BOUND = 0.01  # in logs


class LocalEstimates(NamedTuple):
    """`range` and `nu` have a value for each window, and `sill` and `nugget` a matrix."""

    values: dict[str, Array]
    on_bound: dict[str, Array]  # for each parameter, whether it is so in each window


def local_estimates(ordinates: WindowOrdinates, fixed: dict[str, float]) -> LocalEstimates:
    found = [
        _one_window(
            replace(ordinates, periodogram=periodogram[None], nugget_term=term[None]), fixed
        )
        for periodogram, term in zip(ordinates.periodogram, ordinates.nugget_term, strict=True)
    ]
    names = found[0].values
    return LocalEstimates(
        {name: np.array([each.values[name] for each in found]) for name in names},
        {name: np.array([each.on_bound[name] for each in found]) for name in names},
    )


def bound_problems(on_bound: dict[str, Array]) -> list[str]:
    names = [name for name, flags in on_bound.items() if flags.any()]
    if not names:
        return []
    points = np.any(list(on_bound.values()), axis=0)
    return [
        f"The local estimate of {listing(names)} is on a bound of the search at {points.sum()} of "
        f"{len(points)} points, those at positions {listing(np.flatnonzero(points).tolist(), 5)}. "
        "The data do not determine it there. Raise bandwidth, or fix it with priors=."
    ]


def _one_window(ordinates: WindowOrdinates, fixed: dict[str, float]) -> LocalEstimates:
    data = window_data(ordinates)
    periodogram, size = ordinates.periodogram[0], ordinates.periodogram.shape[-1]
    power = np.einsum("fii->fi", periodogram)
    # A quarter of the ordinates, the lowest and the highest, suggest the sill and the nugget.
    quarter = max(len(power) // 4, 1)
    length = 2 / np.linalg.norm(ordinates.omega[quarter // 2])
    sill = 8 * np.pi / length**2 * power[:quarter].mean(axis=0)
    nugget = 0.5 * power[-quarter:].mean(axis=0) / ordinates.nugget_term[0, -quarter:].mean()
    levels, places = np.array([sill, nugget]), Parameters.places(1)
    below, diagonal = np.tril_indices(size), np.arange(size)
    sds = np.sqrt(levels)[:, :, None]

    def unpack(x: Array) -> tuple[dict[str, Array], Array]:
        """Each matrix is its start's sds times L L', where L has logs on its diagonal."""
        roots = np.zeros((2, size, size))
        roots[:, *below] = x[2:].reshape(2, -1)
        roots[:, diagonal, diagonal] = np.exp(roots[:, diagonal, diagonal])
        sill, nugget = (sds * roots) @ (sds * roots).mT
        free = {"sill": sill, "range": length * np.exp(x[0]), "nu": np.exp(x[1]), "nugget": nugget}
        return {
            name: np.full_like(v, fixed[name]) if name in fixed else v for name, v in free.items()
        }, roots

    def loss(x: Array) -> tuple[float, Array]:
        named, roots = unpack(x)
        local = isotropic_vector(1, named["range"], named["nu"], 1)
        theta = np.concatenate([local, named["sill"].ravel(), named["nugget"].ravel()])
        value, slope = window_kernel(theta, *data)
        is_free = np.array([name not in fixed for name in ("range", "nu", "sill", "nugget")])
        by_roots = 2 * sds * (slope[len(local) :].reshape(roots.shape) @ (sds * roots))
        by_roots[:, diagonal, diagonal] *= roots[:, diagonal, diagonal]
        by_shape = (slope * theta)[[*places.range, *places.nu]] * is_free[:2]
        gradient = np.append(by_shape, by_roots[:, *below] * is_free[2:, None])
        return -value / len(power) - size * np.log(levels).mean(), -gradient / len(power)

    bounds = [(-_REACH / 2, _REACH / 2), np.log([_LEAST_NU, MAX_NU])]
    bounds += [(-_REACH / 2, _REACH / 2)] * (2 * len(below[0]))
    options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 500}
    result = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options)
    is_near = np.abs(result.x[:, None] - bounds).min(axis=1) < _NEAR_BOUND
    of_sill, of_nugget = is_near[2:].reshape(2, -1).any(axis=1)
    near = {"sill": of_sill, "range": is_near[0], "nu": is_near[1], "nugget": of_nugget}
    on_bound = {name: flag & (name not in fixed) for name, flag in near.items()}
    return LocalEstimates(unpack(result.x)[0], on_bound)
