"""Forests, boosting and GPBoost with trees, each tuned on its training rows alone.

A peer takes the training rows, the rows to predict, and an inner split of the training rows, on
which it chooses its settings. That split is made as the outer one is: at random, or in blocks. It
returns the predictive mean, and a row of equally likely values for each target.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from examples.support import map_sets

LEVELS = (np.arange(200) + 0.5) / 200
_OBJECTIVES = {"gaussian": "l2", "bernoulli": "binary", "negative_binomial": "poisson"}
_LIKELIHOODS = {"bernoulli": "bernoulli_logit"}
_QUIET = {"verbose": -1, "seed": 0}


class Rows(NamedTuple):
    x: np.ndarray  # the covariates, with classes dummy-coded and NaN for gaps
    points: np.ndarray
    y: np.ndarray
    log_size: np.ndarray
    family: str

    @classmethod
    def of(cls, task):
        table, points = task.table, map_sets.euclidean(task)
        x = pd.get_dummies(table[task.covariates]).to_numpy(float)
        size = table[task.exposure].to_numpy(float) if task.exposure else np.ones(len(table))
        points = (points - points.mean(axis=0)) / points.std(axis=0).max()
        return cls(x, points, table[task.value].to_numpy(float), np.log(size), task.family)

    def at(self, rows):
        return Rows(*(part[rows] for part in self[:-1]), self.family)

    @property
    def with_points(self):
        return np.hstack([self.x, self.points])


def losses(rows, mean, values):
    """The squared error, and the CRPS or, for presence, the log score."""
    y = rows.y
    if rows.family == "bernoulli":
        return (y - mean) ** 2, -np.log(np.where(y, mean, 1 - mean).clip(1e-3))
    errors = y[:, None] - np.sort(values, axis=1)
    levels = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
    return (y - mean) ** 2, 2 * np.mean(errors * (levels - (errors < 0)), axis=1)


def _response(family, link, sd, shape=None):
    """From a normal on the link's scale."""
    latent = link[:, None] + np.outer(sd + 0 * link, stats.norm.ppf(LEVELS))
    if family == "gaussian":
        return link, latent
    if family == "bernoulli":
        return expit(latent).mean(axis=1), None
    rates = np.tile(np.exp(latent), 5)
    draws = np.random.default_rng(0).negative_binomial(shape, shape / (shape + rates))
    return rates.mean(axis=1), draws


def _forest(train, new, share, leaf, trees):
    """Meinshausen (2006): a row's weight is its share of the target's leaf, over the trees."""
    from sklearn.ensemble import RandomForestRegressor

    rate, size = train.y / np.exp(train.log_size), np.exp(new.log_size)
    forest = RandomForestRegressor(trees, max_features=share, min_samples_leaf=leaf, random_state=0)
    forest.fit(train.with_points, rate)
    order, weights = np.argsort(rate), np.zeros((len(new.y), len(rate)))
    leaves = forest.apply(train.with_points[order]).T, forest.apply(new.with_points).T
    for own, targets in zip(*leaves, strict=True):
        weights += (targets[:, None] == own) / np.bincount(own)[targets, None]
    chosen = [np.searchsorted(row, LEVELS * row[-1]) for row in weights.cumsum(axis=1)]
    return size * forest.predict(new.with_points), size[:, None] * rate[order][np.array(chosen)]


def quantile_forest(train, new, inner):
    settings = list(product((1 / 3, 0.8), (5, 20) if train.family == "bernoulli" else (2, 6)))
    errors = [_error(inner[1], _forest(*inner, *own, trees=60)) for own in settings]
    return _forest(train, new, *settings[np.argmin(errors)], trees=300)


def _error(rows, predicted):
    return losses(rows, *predicted)[rows.family == "bernoulli"].mean()


def _booster(rows, x, leaves, leaf, rounds):
    """Of the rate, so its link lacks any exposure."""
    import lightgbm

    settings = {"objective": _OBJECTIVES[rows.family], "num_leaves": leaves, **_QUIET}
    settings |= {"min_data_in_leaf": leaf, "learning_rate": 0.03, "feature_fraction": 0.6}
    settings |= {"bagging_fraction": 0.8, "bagging_freq": 1}
    size = np.exp(rows.log_size)
    return lightgbm.train(settings, lightgbm.Dataset(x, rows.y / size, weight=size), rounds)


def _tuned_boosting(inner, columns):
    """The best settings, and their predictions of the inner fold."""
    (train, held), found = inner, {}
    for leaves, leaf in product((4, 16, 64), (5, 20)):
        booster = _booster(train, columns(train), leaves, leaf, 1600)
        for rounds in (50, 100, 200, 400, 800, 1600):
            mean = booster.predict(columns(held), num_iteration=rounds) * np.exp(held.log_size)
            found[leaves, leaf, rounds] = mean
    best = min(found, key=lambda own: _error(held, (found[own], found[own][:, None])))
    return best, found[best]


def boosting(train, new, inner):
    """On the covariates and the coordinates. The spread is that of the inner fold."""
    settings, mean = _tuned_boosting(inner, lambda rows: rows.with_points)
    link = _booster(train, train.with_points, *settings).predict(new.with_points, raw_score=True)
    y, sd, shape = inner[1].y, 0.0, None
    if train.family == "gaussian":
        sd = np.sqrt(np.mean((y - mean) ** 2))
    elif train.family == "negative_binomial":
        shapes = np.geomspace(0.02, 50, 60)
        shape = max(shapes, key=lambda k: stats.nbinom.logpmf(y, k, k / (k + mean)).sum())
    return _response(train.family, link + new.log_size, sd, shape)


def kriged_boosting(train, new, inner):
    """A field, and a straight line in the out-of-fold boosting of the covariates."""
    settings, _ = _tuned_boosting(inner, lambda rows: rows.x)
    fold, held = np.random.default_rng(0).permutation(len(train.y)) % 5, np.empty(len(train.y))
    for k in range(5):
        booster = _booster(train.at(fold != k), train.x[fold != k], *settings)
        held[fold == k] = booster.predict(train.x[fold == k], raw_score=True)
    link = _booster(train, train.x, *settings).predict(new.x, raw_score=True)
    process, gaussian = _process(train), train.family == "gaussian"
    process.fit(train.y, np.c_[np.ones(len(held)), held], offset=train.log_size)
    found = process.predict(
        gp_coords_pred=new.points,
        X_pred=np.c_[np.ones(len(link)), link],
        offset=train.log_size,
        offset_pred=new.log_size,
        predict_var=True,
        predict_response=gaussian,
    )
    return _response(train.family, found["mu"], found["var"] ** 0.5, _shape(process, train.family))


def gpboost_trees(train, new, inner):
    """The covariance is that of some first rounds, and is then held, which makes tuning quick."""
    gaussian = train.family == "gaussian"
    first = GPBoostTrees(train, *((20, 0.2) if gaussian else (5, 0.3)), leaves=6, leaf=10).process
    held = {"init_cov_pars": np.ravel(first.get_cov_pars())}
    if train.family == "negative_binomial":
        held["init_aux_pars"] = np.ravel(first.get_aux_pars())
    most, rate, errors = *((320, 0.05) if gaussian else (32, 0.2)), {}
    for leaves, leaf in product(
        (4, 12, 32) if gaussian else (4, 12), (5, 20) if gaussian else [20]
    ):
        fit = GPBoostTrees(inner[0], most, rate, leaves, leaf, held)
        for rounds in most // 2 ** np.arange(6 if gaussian else 4):
            errors[int(rounds), rate, leaves, leaf] = _error(
                inner[1], fit.predict(inner[1], rounds)
            )
    return GPBoostTrees(train, *min(errors, key=errors.get), held).predict(new)


class GPBoostTrees:
    """The defaults are GPBoost's own. It takes no exposure, which becomes a covariate."""

    def __init__(self, rows, rounds=100, rate=0.1, leaves=31, leaf=20, held=None):
        import gpboost

        self.process, self.family = _process(rows), rows.family
        self.process.set_optim_params(held or {})
        settings = {"num_leaves": leaves, "min_data_in_leaf": leaf, "learning_rate": rate, **_QUIET}
        # Without this, Gaussian values need a rate that suits their unit.
        settings["line_search_step_length"] = rows.family == "gaussian"
        self.booster = gpboost.train(
            settings,
            gpboost.Dataset(np.c_[rows.x, rows.log_size], rows.y),
            rounds,
            gp_model=self.process,
            train_gp_model_cov_pars=held is None,
        )

    def predict(self, new, rounds=None):
        gaussian = self.family == "gaussian"
        found = self.booster.predict(
            np.c_[new.x, new.log_size],
            gp_coords_pred=new.points,
            predict_var=True,
            pred_latent=not gaussian,
            num_iteration=rounds and int(rounds),
        )
        if gaussian:
            return _response(self.family, found["response_mean"], found["response_var"] ** 0.5)
        link, sd = found["fixed_effect"] + found["random_effect_mean"], found["random_effect_cov"]
        return _response(self.family, link, sd**0.5, _shape(self.process, self.family))


def _process(rows):
    import gpboost

    family = _LIKELIHOODS.get(rows.family, rows.family)
    sparse = {"gp_approx": "vecchia", "num_neighbors": 20} if len(rows.y) > 400 else {}
    return gpboost.GPModel(
        gp_coords=rows.points, cov_function="exponential", likelihood=family, **sparse
    )


def _shape(process, family):
    return float(np.ravel(process.get_aux_pars())[0]) if family == "negative_binomial" else None


PEERS = {
    "forest": quantile_forest,
    "boosting": boosting,
    "kriged boosting": kriged_boosting,
    "GPBoost": gpboost_trees,
}
