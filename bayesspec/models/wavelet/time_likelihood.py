"""The likelihood of wavelet coefficients that evolve in time (Matsuda 2014, section 4)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesspec.data.observations import MIN_ROWS, Observations, table_of_arrays
from bayesspec.inference.op import log_likelihood
from bayesspec.models.wavelet import covariance as law
from bayesspec.models.wavelet.covariance import (
    INITIAL,
    MEAN_STEP,
    NUGGET,
    PERSISTENCE,
    SCALE,
    SURFACES,
    local_parameters,
)
from bayesspec.models.wavelet.data import TOO_FEW_SHARE, Surveys, read_surveys, slopes_within
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.kalman import RECORD, Chains, longest_chain, sweep
from bayesspec.models.wavelet.kalman_simd import LANES, lanes_of, pack, sweep_packs
from bayesspec.models.wavelet.likelihood import scalar_vector
from bayesspec.models.wavelet.quadtree import DEPTH, Square
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable

MOST_HARMONICS = 6


class TimeChains(NamedTuple):
    """A chain of ordinates for each block, and the Fourier terms of its cell."""

    first: Array  # of the chains that are filtered alone, the mean's last
    gap: Array
    loading: Array
    packs: Array  # the rest, whose blocks and values follow those of the lone chains
    lanes: Array
    values: Array  # (slopes + 1, ordinates), the response last
    log_rank: Array
    terms: Array
    repeats: Array  # the number of contrasts within sites, less the empty slots of the packs
    within: Array  # and their products
    spread: Array  # the covariates' standard deviations
    slopes: Array  # of the standardised covariates, already taken out of the response


@dataclass(frozen=True, repr=False)
class HaarTimeOrdinates:
    """What `haar_time_loglik` needs of the data. Make one with `haar_time_ordinates`.

    Examples
    --------
    >>> surveys = bs.example_data("surveys")
    >>> ordinates = bs.haar_time_ordinates(
    ...     surveys[["x", "y"]].to_numpy(), surveys["log_price"], surveys["year"]
    ... )
    """

    _chains: TimeChains
    _published: bool = False


@in_turn
def haar_time_ordinates(
    sites: "ArrayLike",
    values: "ArrayLike",
    times: "ArrayLike",
    *,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
    harmonics: int = 0,
    levels: int | None = None,
) -> HaarTimeOrdinates:
    """Reduce repeated surveys, once, to the input of `haar_time_loglik`.

    Parameters
    ----------
    sites, values, times
        Shapes (n, 1 or 2), (n,) and (n,). Times are numbers or dates, at multiples of one step.
    covariates
        Shape (n, p).
    lonlat
        Whether the sites are longitudes and latitudes.
    harmonics
        The most cycles across the region of a parameter's surface. A surface then has
        4 * harmonics * (harmonics + 1) coefficients, or 2 * harmonics along a line.
    levels
        None gives the exact likelihood. A level p gives the published one, eq. (18), of the
        least-squares residuals: levels up to p, of the sites that are present at every time.

    Returns
    -------
    HaarTimeOrdinates
        Each block's ordinates, in order of time.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> surveys = bs.example_data("surveys")
    >>> ordinates = bs.haar_time_ordinates(
    ...     surveys[["x", "y"]].to_numpy(), surveys["log_price"], surveys["year"]
    ... )
    """
    require_harmonics(harmonics, 0)
    if levels is not None:
        require_count("The level p", levels, 1)
    table, coords, extra = table_of_arrays(sites, values, covariates, times=times)
    o, surveys, _ = read_surveys(table, "values", coords, "times", covariates=extra, lonlat=lonlat)
    return HaarTimeOrdinates(ordinates_of(o, surveys, harmonics, levels), levels is not None)


@in_turn
def haar_time_loglik(
    ordinates: HaarTimeOrdinates,
    *,
    scale: "TensorLike",
    decay: "TensorLike",
    nugget: "TensorLike",
    mean_step: "TensorLike | None",
    persistence: "TensorLike | None" = None,
    initial: "TensorLike | None" = None,
    surfaces: "TensorLike | None" = None,
    beta: "TensorLike | None" = None,
) -> "TensorVariable":
    """The log-likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`.

    Parameters
    ----------
    ordinates
        From `haar_time_ordinates`.
    scale, decay
        A coefficient of level k has innovations of variance scale * (k + 1)^-decay.
    mean_step
        The variance of the mean's change in one step. For eq. (18), None.
    persistence, initial
        Give one: the autoregression's coefficient or, for a random walk, the variance at the
        first time over that of an innovation.
    surfaces
        Shape (3, coefficients): the Fourier coefficients of log scale, decay and artanh
        persistence.
    beta
        The covariates' coefficients, in their own units. Eq. (18) has none.
    nugget
        The noise's variance.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> surveys = bs.example_data("surveys")
    >>> ordinates = bs.haar_time_ordinates(
    ...     surveys[["x", "y"]].to_numpy(), surveys["log_price"], surveys["year"]
    ... )
    >>> known = {"scale": 0.01, "decay": 2, "nugget": 0.001, "mean_step": 0.001}
    >>> with pm.Model():
    ...     rho = pm.Uniform("persistence", -1, 1)
    ...     _ = pm.Potential("prices", bs.haar_time_loglik(ordinates, persistence=rho, **known))
    """
    if not isinstance(ordinates, HaarTimeOrdinates):
        raise TypeError("ordinates must come from bayesspec.haar_time_ordinates.")
    if (persistence is None) == (initial is None):
        raise ValueError("Give either persistence, or initial for a random walk.")
    o = ordinates._chains
    if ordinates._published:
        if mean_step is not None or beta is not None:
            raise ValueError("Eq. (18) takes the mean as known. Give mean_step=None and no beta.")
    elif mean_step is None:
        raise TypeError("The exact likelihood needs mean_step.")
    elif (beta is None) != (len(o.slopes) == 0):
        raise ValueError("Give beta if, and only if, the ordinates have covariates.")
    scalars = scalar_vector(
        scale=scale,
        decay=decay,
        persistence=1.0 if persistence is None else persistence,
        nugget=nugget,
        mean_step=0.0 if mean_step is None else mean_step,
        initial=0.0 if initial is None else initial,
    )
    shape = (3, len(o.terms))
    parts = [scalars, pt.zeros(shape) if surfaces is None else pt.specify_shape(surfaces, shape)]
    if beta is not None:
        parts.append(pt.specify_shape(beta, o.slopes.shape) * o.spread - o.slopes)
    return time_potential(o, pt.concatenate([part.ravel() for part in parts]))


def time_potential(ordinates: TimeChains, theta: Any) -> Any:
    return log_likelihood(kalman_likelihood, theta, *kernel_data(ordinates))


def kalman_likelihood(theta: Array, *data: Array) -> tuple[float, Array]:
    """In Python, so that each new graph need not compile the large kernel into itself."""
    return time_kernel(theta, *data)


def kernel_data(o: TimeChains) -> tuple[Array, ...]:
    chains = o.first, o.gap, o.loading, o.packs, o.lanes
    return *chains, o.values, o.log_rank, o.terms, o.repeats, o.within


def require_harmonics(harmonics: Any, least: int) -> None:
    require_count("harmonics", harmonics, least)
    if harmonics > MOST_HARMONICS:
        raise ValueError(f"harmonics must be at most {MOST_HARMONICS}, not {harmonics}.")


def ordinates_of(
    o: Observations, surveys: Surveys, harmonics: int, finest: int | None
) -> TimeChains:
    """With a `finest` level p these give eq. (18), and otherwise the exact likelihood."""
    common = None if finest is None else surveys.at_common_sites(o.points)
    unit, centred = Square.about(o.points).unit(o.points), o.y - o.y.mean()
    slopes = slopes_within(o, surveys)
    columns = np.column_stack([o.x[:, 1:], centred - o.x[:, 1:] @ slopes])
    transform = HaarTransform.of(unit, columns, surveys.survey, common=common)
    if len(transform.when) < MIN_ROWS:
        raise ValueError(
            "Too few sites are present at every time for the published procedure. Use sample() "
            "or map() with the exact likelihood, which needs none."
            if finest is not None
            else TOO_FEW_SHARE
        )
    chains, tree = Chains.of(transform, surveys.steps, finest is not None), transform.tree
    sizes = np.diff(chains.first)
    blocks = np.argsort(-sizes[:-1], kind="stable")
    blocks = blocks[(sizes[blocks] > 0) & (tree.level[blocks] <= (finest or DEPTH))]
    alone = len(blocks) % LANES if finest is None else len(blocks)
    packs, slots = pack(chains.first, blocks[alone:])
    lone = np.append(blocks[:alone], -1)
    lengths = sizes[lone]
    repeats, products = transform.within_sites()
    if finest is not None:
        lengths[-1], repeats, products = 0, 0, np.zeros((1, 1))
    first = np.cumsum([0, *lengths])
    rows = np.arange(first[-1]) + np.repeat(chains.first[:-1][lone] - first[:-1], lengths)
    values = np.vstack([chains.values, np.zeros(columns.shape[1])])[:, -len(products) :]
    cycles = law.frequencies(harmonics, o.points.shape[1])
    return TimeChains(
        first,
        chains.gap[rows],
        chains.loading[rows],
        packs,
        lanes_of(chains, slots),
        np.ascontiguousarray(values[np.append(rows, slots)].T),
        law.log_rank(tree.level[blocks]),
        law.fourier_terms(tree.centre[blocks], 2.0 ** -tree.level[blocks], cycles),
        np.array([float(repeats - (slots < 0).sum())]),
        products,
        o.design.spread,
        slopes,
    )


@kernel
def time_kernel(
    theta: Array,
    first: Array,
    gap: Array,
    loading: Array,
    packs: Array,
    lanes: Array,
    values: Array,
    log_rank: Array,
    terms: Array,
    repeats: Array,
    within: Array,
) -> tuple[float, Array]:
    """`theta` is the vector that covariance.py describes, then the changes to the slopes."""
    size, blocks = terms.shape
    slopes, nugget, walk = len(values) - 1, theta[NUGGET], theta[INITIAL] > 0
    gradient, offset = np.zeros(len(theta)), SURFACES + 3 * size
    if not (theta[SCALE] > 0 and nugget > 0 and (walk or abs(theta[PERSISTENCE]) < 1)):
        return -np.inf, gradient
    y, contrast = values[slopes].copy(), np.ones(slopes + 1)
    for k in range(slopes):
        contrast[k] = -theta[offset + k]
        for e in range(len(y)):
            y[e] += contrast[k] * values[k, e]

    local, laws = local_parameters(theta, terms), np.empty((3, blocks))
    for b in range(blocks):
        rho, innovation = local[2, b], np.exp(local[0, b] - local[1, b] * log_rank[b])
        ratio = theta[INITIAL] if walk else 1 / max(1 - rho * rho, 1e-12)
        laws[0, b], laws[1, b], laws[2, b] = rho, innovation, ratio * innovation

    alone, by_laws, by_y = len(first) - 2, np.empty((3, blocks)), np.empty(len(y))
    value, gradient[NUGGET] = sweep_packs(
        packs, lanes, y[first[-1] :], laws, alone, nugget, by_laws, by_y[first[-1] :]
    )
    record = np.empty((longest_chain(first) + 1, RECORD))
    for b in range(alone + 1):
        own = (laws[0, b], laws[1, b], laws[2, b]) if b < alone else (1.0, theta[MEAN_STEP], 0.0)
        found = sweep(first[b], first[b + 1], gap, loading, y, own, nugget, record, by_y)
        value += found[0]
        gradient[NUGGET] += found[4]
        if b < alone:
            by_laws[0, b], by_laws[1, b], by_laws[2, b] = found[1], found[2], found[3]
        else:
            gradient[MEAN_STEP] = found[2]

    by_local = np.zeros((3, blocks))
    for b in range(blocks):
        rho, by_log_initial = laws[0, b], by_laws[2, b] * laws[2, b]
        by_local[0, b] = by_laws[1, b] * laws[1, b] + by_log_initial
        by_local[1, b] = -by_local[0, b] * log_rank[b]
        if walk:
            gradient[INITIAL] += by_log_initial / theta[INITIAL]
        else:
            by_local[2, b] = by_laws[0, b] * (1 - rho * rho) + 2 * by_log_initial * rho
    for m in range(3):
        gradient[m] = by_local[m].sum()
        for k in range(size):
            total = 0.0
            for b in range(blocks):
                total += by_local[m, b] * terms[k, b]
            gradient[SURFACES + m * size + k] = total
    gradient[SCALE] /= theta[SCALE]
    if not walk:
        gradient[PERSISTENCE] /= 1 - theta[PERSISTENCE] ** 2

    squares = 0.0
    for k in range(slopes + 1):
        product = 0.0
        for j in range(slopes + 1):
            product += within[k, j] * contrast[j]
        squares += contrast[k] * product
        if k < slopes:
            total = 0.0
            for e in range(len(y)):
                total += by_y[e] * values[k, e]
            gradient[offset + k] = product / nugget - total
    gradient[NUGGET] += 0.5 * (squares / nugget - repeats[0]) / nugget
    value -= 0.5 * (squares / nugget + repeats[0] * np.log(nugget))
    return (value if np.isfinite(value) else -np.inf), gradient
