"""The mode of the parameters' posterior, from EP's own values and gradients.

This is a trust-region method. Each round runs EP at one point, fits the `Emulator` to the points
so far, and steps to its mode. The emulator knows the curved ridges, so a few rounds are enough.

EP's groups of sites and the emulator's tiles must suit the parameters, so both are made again as
those move. With a time, that is mostly a matter of the speed that turns time lags into distances.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.latent.emulator import Emulator, GradientPoint, vectors_of
from bayesspec.gp.latent.evidence import Evidence
from bayesspec.gp.latent.layout import LatentLayout
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import EPState, Gaussians, LatentData
from bayesspec.inference.density import Density
from bayesspec.inference.mode import curvature_at, matrix_power, optimise
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar, progress_bars

_ROUNDS = 30
_SETBACK = 1.0  # the fall in the log posterior at which a step is taken back, but for any drift
_STRIDE = 1.5  # the most that a round moves a coordinate
_STALE = 1.0  # the move of a coordinate after which the tiles are made again
_OTHER_SPEED = 2.5  # a ratio for which the sites are grouped again
_LAST_GROUPING = 6  # the last round in which they are
_ARRIVED = 0.5  # a step, in posterior sds, but for any drift
_ROUGH_GAIN = 10.0  # by which a round's run of EP reduces its mismatch
_MANY_ROWS, _THINNING = 20_000, 5
_LEAST_CONTRAST = 100  # of the thinned rows, that differ from the usual value


class ModeSearch(NamedTuple):
    """Where it ended."""

    evidence: Evidence
    emulator: Emulator
    points: list[GradientPoint]
    best: GradientPoint
    state: EPState  # at the best point
    mode: Array  # the emulator's, which is near that point
    converged: bool = False


def find_mode(
    data: LatentData,
    priors: FamilyPriors,
    layout: LatentLayout,
    precision: Callable[[Array], Array],
    pilot: ModeSearch | None = None,
) -> ModeSearch:
    """`precision` takes a Gram matrix to the coefficients' prior that suits it best.

    It starts from the mode of a `pilot`, in the parameters that they share. With many rows that is
    the search on a random few.
    """
    if pilot is None and (kept := _thinning(data)) is not None:
        pilot = find_mode(data.at(kept), priors, layout.at(kept), precision)
    prior = priors.density()
    log_prior, (x, cavity) = prior.log_density(), _start(data, prior, layout, pilot)
    data = data._replace(prior=pilot.evidence.data.prior) if pilot else data
    found: ModeSearch | None = None
    points, reach, highest, tiled_at = list[GradientPoint](), _STRIDE, -np.inf, x
    with bar("Finding the mode", None) as meter, progress_bars(False):
        for number in range(_ROUNDS):
            was_a_guess = number == 1 and not pilot  # the first groups knew only the prior
            if found is None or was_a_guess or _unsuited(found, layout, number):
                evidence = Evidence(data, priors, layout, vectors_of(prior.values(x)), cavity)
                points, highest = [], -np.inf  # other groups of sites have other errors
            else:
                evidence = found.evidence.with_prior(data.prior)
            point, state = evidence.at(prior, x, cavity, _ROUGH_GAIN)
            points.append(point)
            log_p = state.log_evidence + log_prior(x)[0]
            if found is None or log_p > highest - _SETBACK * (1 + 1.5 * found.emulator.drift):
                if len(points) == 1 or np.abs(x - tiled_at).max(initial=0) > _STALE:
                    (emulator, layout), tiled_at = _emulator(evidence, point, state), x
                found = ModeSearch(evidence, emulator, points, point, state, x)
                data = data._replace(prior=precision(state.gram))
                cavity, highest, reach = state.cavity, log_p, min(1.5 * reach, _STRIDE)
            else:
                reach = float(np.abs(x - found.best.x).max()) / 2
            emulator = found.emulator.fitted(points, found.best)
            log_density = emulator.density().log_density()
            with np.errstate(all="ignore"):
                x = optimise(log_density, [found.best.x], reach=reach)
                step = matrix_power(curvature_at(log_density, x), 0.5) @ (x - found.best.x)
            meter.update()
            if len(points) > 1 and np.linalg.norm(step) < _ARRIVED + min(emulator.drift, 1):
                return found._replace(emulator=emulator, mode=x, converged=True)
    assert found is not None
    return found._replace(emulator=emulator, mode=x)


def _start(
    data: LatentData, prior: Density, layout: LatentLayout, pilot: ModeSearch | None
) -> tuple[Array, Gaussians]:
    """The first parameters, and the first cavities."""
    x, labels = optimise(prior.log_density(), [prior.start]), np.array(prior.labels)
    if pilot is not None:
        theirs = np.array(pilot.evidence.priors.density().labels)
        for name in np.intersect1d(labels, theirs):
            x[labels == name] = pilot.mode[theirs == name]
        if len(pilot.state.field) == len(data.x):
            return x, pilot.state.cavity
    sill = layout.kernel(vectors_of(prior.values(x))[:-1]).variance(layout.points)
    return x, Gaussians(data.level + data.offset, sill)


def _unsuited(found: ModeSearch, layout: LatentLayout, number: int) -> bool:
    """Whether its groups were made for quite another speed than the `layout`'s."""
    slow, fast = sorted([found.evidence.layout.speed, layout.speed])
    return fast > _OTHER_SPEED * slow and number <= _LAST_GROUPING


def _emulator(
    evidence: Evidence, point: GradientPoint, state: EPState
) -> tuple[Emulator, LatentLayout]:
    """Of the pseudo-data at this point, and the layout that suits them."""
    priors, (columns, noise) = evidence.priors, evidence.pseudo_data(point.vector, state)
    layout = evidence.layout.suited(point.vector[:-1], noise)
    information = evidence.family_information(point, state)
    return Emulator.of(priors, layout.bands(columns, noise), point.x, information), layout


def _thinning(data: LatentData) -> Array | None:
    """A random few rows, if there are many and those still tell enough."""
    if len(data.x) <= _MANY_ROWS:
        return None
    kept = np.sort(scrambled(len(data.x))[: len(data.x) // _THINNING])
    y = data.rows.y[kept]
    return kept if (y != np.median(y)).sum() >= _LEAST_CONTRAST else None
