"""Boosted trees, grown by LightGBM on each fold's training rows."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayesspec.models.field.learned.folds import Fold
from bayesspec.models.field.learned.gls import Loss
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import parallel_map

_COMMON = {"verbose": -1, "num_threads": 1, "deterministic": True, "force_col_wise": True}
_ROUNDS, _STEP, _PATIENCE = 500, 20, 3  # the most; between two looks at the loss; in such steps
_MANY_FEATURES = 30  # beyond which a tree sees a falling share of them
# Lines of LightGBM's text that a prediction does not need.
_UNUSED = re.compile(r"^(tree_sizes|split_gain|leaf_weight|leaf_count|internal_\w+)=.*\n", re.M)


@record("trees")
class Trees:
    text: Array  # LightGBM's, in bytes
    unit: float  # of its predictions

    @classmethod
    def of(cls, booster: Any, unit: float, rounds: int | None = None) -> "Trees":
        text = _UNUSED.sub("", booster.model_to_string(rounds).partition("end of trees")[0])
        return cls(np.frombuffer(f"{text}end of trees\n".encode(), np.uint8), unit)

    def __call__(self, features: Array) -> Array:
        used = features[:, : self._booster.num_feature()]
        return self.unit * self._booster.predict(used, num_threads=1)

    @cached_property
    def _booster(self) -> Any:
        import lightgbm  # slow to import

        return lightgbm.Booster(model_str=self.text.tobytes().decode())


def boost(
    folds: Sequence[Fold],
    loss: Loss,
    *,
    width: int | None = None,
    spatial: bool = True,
    random_splits: bool = False,
) -> list[Trees]:
    """For as many rounds as let the out-of-fold predictions take most from the `loss` of all rows.

    The trees see the first `width` features. If `spatial` they descend their own fold's loss, as in
    Sigrist (2022), and otherwise plain squared errors.
    """
    rows, count = folds[0].features[:, :width].shape
    settings = {
        "objective": "none",
        "learning_rate": 0.1 if random_splits else 0.05,
        "num_leaves": int(np.clip(rows**0.5 / 3.5, 4, 48)),
        "lambda_l2": 2,
        "extra_trees": random_splits,
        "feature_fraction": _share(0.8 if random_splits else 0.5, count),
        "bagging_fraction": 0.7,
        "min_data_in_leaf": 5,
    }
    unit = _unit(folds[0])
    boosters = [_booster(fold, settings, width) for fold in folds]
    gradients = [_gradient(fold, unit, spatial) for fold in folds]
    predicted = np.zeros(sum(len(fold.held) for fold in folds))

    def advance(k: int) -> None:
        booster, done = boosters[k], boosters[k].current_iteration()
        held = folds[k].held_features[:, :width]
        booster.predict(held[:1], num_iteration=1, **_COMMON)  # each thread has its own verbosity
        for _ in range(_STEP):
            booster.update(fobj=gradients[k])
        if booster.current_iteration() > done:  # a round adds no tree if it finds no split
            predicted[folds[k].held] += booster.predict(held, start_iteration=done, num_threads=1)

    gains = list[float]()
    while len(gains) * _STEP < _ROUNDS and len(gains) <= np.argmax(gains or [0]) + _PATIENCE:
        list(parallel_map(advance, range(len(folds))))
        gains.append(loss.gain(predicted))
    return [Trees.of(own, unit, _STEP * (1 + int(np.argmax(gains)))) for own in boosters]


def _share(usual: float, features: int) -> float:
    return usual * min(1, (_MANY_FEATURES / features) ** 0.5)


def _unit(fold: Fold) -> float:
    return float(np.sqrt(np.cov(fold.loss.values, aweights=fold.weights))) or 1.0


def _centred(fold: Fold) -> Array:
    return fold.loss.values - np.average(fold.loss.values, weights=fold.weights)


def _booster(fold: Fold, settings: dict[str, Any], width: int | None = None) -> Any:
    import lightgbm

    settings = settings | _COMMON | {"bagging_freq": 1, "seed": int(fold.held[0])}
    settings |= {"min_data_in_bin": 1, "feature_pre_filter": False}
    values = _centred(fold) / _unit(fold)
    data = lightgbm.Dataset(fold.features[:, :width], values, weight=fold.weights, params=settings)
    return lightgbm.Booster(settings, data)


def _gradient(fold: Fold, unit: float, spatial: bool) -> Callable[..., tuple[Array, Array]]:
    """That of the loss at some fitted values, and the diagonal of its Hessian."""
    values = _centred(fold) / unit
    diagonal = fold.loss.diagonal if spatial else fold.weights
    times = fold.loss.times if spatial else partial(np.multiply, diagonal)
    scale = diagonal.mean()
    return lambda fitted, _: (times(fitted - values) / scale, diagonal / scale)
