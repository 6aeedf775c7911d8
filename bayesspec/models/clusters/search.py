"""A mixture's priors, its number of clusters, and the start from which its mode is found."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize

from bayesspec.inference.posterior import thin
from bayesspec.inference.priors import Priors, log_normal
from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters.bands import BandOrdinates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar

DEFAULTS = {
    "level_sd": log_normal(0.1, 1.0),
    "shape_sd": log_normal(0.1, 1.0),
    "shape_decay": log_normal(1.0, 0.4),
}
CONCENTRATION = 2.0  # of the weights' Dirichlet prior
MOST_FOUND = 20
_LEAST_SHAPE, _SMOOTHNESS = 0.1, 1.5  # a variance that any cluster's shape may have, and its decay
_PATIENCE = 2
_GAIN = 1e-3  # for each series: the least rise in log density that is worth another step
_TREE_SERIES = 500
_SMALL = 200  # series, for which every cut of the tree is tried
# Clusters under _APART of their own sds apart are merged: within _NEAR as a root mean square
# difference of log spectra, or up to _FAR the wider they are than their noise.
_APART, _NEAR, _FAR = 5.0, 0.2, 1.0


class Candidate(NamedTuple):
    theta: Array
    height: float  # of the log posterior, with the priors' constants left out
    evidence: float
    terms: mixture.MixtureTerms

    @property
    def clusters(self) -> int:
        return self.terms.membership.shape[1]


def coefficient_prior(o: BandOrdinates) -> tuple[Array, Array]:
    """The mean and sd of a cluster's coefficients, which scale with the series' own.

    A coefficient gets twice the variance that the series show near it, beyond their noise. So
    spectra are as smooth as the data are, and a further cluster costs no more than it must.
    """
    mean, level = np.zeros(len(o.basis)), o.coefficients[:, 0]
    mean[0] = level.mean()
    seen = uniform_filter1d((o.coefficients[:, 1:] ** 2).mean(axis=0), 3, mode="nearest")
    least = _LEAST_SHAPE * mixture.variance_shares(o.roughness, _SMOOTHNESS)
    shape = np.maximum(seen - (1 / o.size).mean(), 0) + least
    return mean, np.sqrt(2 * np.append(max(level.var(), 0.5), shape))


class Search:
    """Adds clusters while the evidence grows, then merges those that only cut up a continuum."""

    def __init__(self, ordinates: BandOrdinates, priors: Priors, shape_only: bool) -> None:
        self.o = o = ordinates
        self.mean, self.sd = coefficient_prior(o)
        median, sigma = np.array([priors.working(name) for name in DEFAULTS]).T
        self.mu, self.free = np.log(np.maximum(median, 1e-9)), sigma > 0
        self.sigma = np.where(self.free, sigma, 1)
        self.counted = np.arange(len(o.basis)) >= shape_only  # the coefficients, in distances
        self.sample = thin(np.argsort(o.coefficients[:, 1]), _TREE_SERIES)
        self.tree = linkage(o.coefficients[self.sample] * self.counted, "ward")

    def run(self, count: int | None) -> Array:
        """The parameter vector, with the clusters in order of weight."""
        most = count or min(MOST_FOUND, len(self.o.size))
        best = self._grow(
            self._lbfgs(self._centres(np.zeros(len(self.o.size), int))), most, bool(count)
        )
        # Wide departures can hide many tight clusters from a search that adds one at a time.
        for size in () if count else self._gaps_in_tree(most):
            if size > best.clusters:
                leap = self._lbfgs(self._tree_centres(size))
                best = self._grow(leap, most, False) if leap.evidence > best.evidence else best
        if not count:
            labels = self._merged(best.terms)
            if labels.max() + 1 < best.clusters:
                best = self._lbfgs(self._centres(labels))
        weights, coefficients = mixture.split(best.theta, len(self.sd))
        order = np.argsort(-weights, kind="stable")
        raw = weights[order] * CONCENTRATION * len(order)
        return np.concatenate([best.theta[: mixture.WEIGHTS], raw, coefficients[order].ravel()])

    def _grow(self, best: Candidate, most: int, given: bool) -> Candidate:
        """With a `given` number, by height: the evidence would keep a cluster almost empty."""
        latest = best
        with bar("Adding clusters", most if given else None) as meter:
            for size in range(best.clusters + 1, most + 1):
                latest = max(
                    self._grown(latest, size), key=lambda c: c.height if given else c.evidence
                )
                if given or latest.evidence > best.evidence:
                    best = latest
                elif size >= best.clusters + _PATIENCE:
                    break
                meter.update()
        return best

    def _gaps_in_tree(self, most: int) -> list[int]:
        """Numbers of clusters worth a try: those that Ward's tree keeps the longest."""
        if len(self.o.size) <= _SMALL:
            return list(range(2, most + 1))
        heights = self.tree[::-1, 2][:most] + 1e-9
        return sorted((np.argsort(heights[1:] / heights[:-1])[:3] + 2).tolist())

    def _centres(self, labels: Array, rows: Array | slice = slice(None)) -> Array:
        own = self.o.coefficients[rows]
        return np.array([own[labels == k].mean(axis=0) for k in np.unique(labels)])

    def _tree_centres(self, size: int) -> Array:
        return self._centres(cut_tree(self.tree, size)[:, 0], self.sample)

    def _grown(self, last: Candidate, size: int) -> list[Candidate]:
        """From three starts: Ward's tree, the widest cluster halved, and the worst misfit."""
        centres = mixture.split(last.theta, len(self.sd))[1]
        labels = last.terms.membership.argmax(axis=1)
        gaps = last.terms.gaps[np.arange(len(labels)), labels] * self.counted
        starts = []
        if size <= len(self.sample):
            starts.append(self._tree_centres(size))
        axes = [np.linalg.eigh(gaps[labels == k].T @ gaps[labels == k]) for k in range(size - 1)]
        k = int(np.argmax([values[-1] for values, _ in axes]))
        step = axes[k][1][:, -1] * np.sqrt(max(axes[k][0][-1], 0) / max((labels == k).sum(), 1))
        starts.append(np.vstack([np.delete(centres, k, 0), centres[k] + step, centres[k] - step]))
        worst = int(((gaps**2).sum(axis=1) * self.o.size).argmax())
        starts.append(np.vstack([centres, centres[labels[worst]] + gaps[worst]]))
        return [self._lbfgs(start) for start in starts]

    def _information(self, terms: mixture.MixtureTerms) -> Array:
        return terms.membership.T @ (self.o.size[:, None] * (1 - terms.shrinkage)) + self.sd**-2

    def _lbfgs(self, centres: Array) -> Candidate:
        """L-BFGS on the logs of the positive parameters, scaled by the expected information."""
        o, count = self.o, len(centres)
        logged = mixture.WEIGHTS + count
        start = np.concatenate([self.mu, np.zeros(count), centres.ravel()])

        def natural(x: Array) -> Array:
            return np.append(np.exp(x[:logged]), x[logged:])

        terms = mixture.terms_of(natural(start), o)
        information = np.append(
            terms.membership.sum(axis=0) + CONCENTRATION, self._information(terms)
        )
        root = np.append(self.free / np.sqrt(len(o.size)), information**-0.5)

        def loss(z: Array) -> tuple[float, Array]:
            x = start + root * z
            theta = natural(x)
            value, slope = mixture.mixture_kernel(theta, *o)
            slope[:logged] *= theta[:logged]
            spread = self.free * (x[: mixture.WEIGHTS] - self.mu) / self.sigma
            raw = theta[mixture.WEIGHTS : logged]
            own = (x[logged:].reshape(count, -1) - self.mean) / self.sd
            value += (CONCENTRATION * np.log(raw) - raw).sum() - (
                spread @ spread + (own**2).sum()
            ) / 2
            slope += np.concatenate(
                [-spread / self.sigma, CONCENTRATION - raw, -(own / self.sd).ravel()]
            )
            return (-value, -slope * root) if np.isfinite(value + slope.sum()) else (1e300, 0 * z)

        gain = _GAIN * max(len(o.size), 20) / (1 + abs(terms.each.sum()))
        settings = {"maxiter": 60, "gtol": 0.1, "ftol": gain}
        with np.errstate(all="ignore"):
            found = minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=settings)
        theta = natural(start + root * found.x)
        terms = mixture.terms_of(theta, o)
        # Laplace's approximation, with the information's diagonal.
        volume = np.log(self._information(terms) * self.sd**2).sum()
        volume += np.log((terms.membership.sum(axis=0) + CONCENTRATION) / (2 * np.pi)).sum()
        return Candidate(theta, -found.fun, -found.fun - volume / 2, terms)

    def _merged(self, terms: mixture.MixtureTerms) -> Array:
        """Labels, after joining clusters that no gap parts.

        The model's departures have fixed axes. Series that vary along another one are fitted
        better by a chain of clusters, the more so the longer they are.
        """
        used, labels = np.unique(terms.membership.argmax(axis=1), return_inverse=True)
        gaps, precision = terms.gaps[:, used], self.o.size[:, None] * (1 - terms.shrinkage)
        group = np.arange(gaps.shape[1])
        while True:
            shares = {g: np.bincount(labels, None, len(group)) * (group == g) for g in set(group)}
            pairs = []
            for a, b in combinations(sorted(shares), 2):
                rows = np.isin(group[labels], [a, b])
                to_a, to_b = (np.average(gaps[rows], 1, shares[g]) for g in (a, b))
                line = to_a - to_b
                axis = line * precision[rows]
                axis /= np.einsum("ib,ib->i", axis, line)[:, None] + 1e-300
                # Each series' distance from its own centre, along the line of length one.
                own = np.where((group[labels[rows]] == a)[:, None], to_a, to_b)
                variance = (np.einsum("ib,ib->i", own, axis) ** 2).sum() / max(rows.sum() - 2, 1)
                noise = ((axis**2).sum(axis=1) / self.o.size[rows]).mean()
                noise += (axis[:, 0] ** 2 * self.o.level_variance[rows]).mean()
                distance = np.sqrt((line**2 @ self.counted).mean())
                reach = _NEAR * max(variance / noise, 1) ** 2
                if variance > _APART**-2 and distance < min(reach, _FAR):
                    pairs.append((distance, a, b))
            if not pairs:
                return np.unique(group[labels], return_inverse=True)[1]
            _, a, b = min(pairs)
            group[group == b] = a
