"""`MaternField` as scikit-learn estimators, for pipelines and model selection."""

import inspect
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from bayesspec.data.geo.extra import has_geometry
from bayesspec.data.names import heading
from bayesspec.data.observations import MIN_ROWS
from bayesspec.data.tables import as_names, in_pandas
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.matern.model import MaternField
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_choice

if TYPE_CHECKING:
    from collections.abc import Sequence

    from bayesspec.runtime.types import ArrayLike, Name, TableLike

_OPTIONS = set(inspect.signature(MaternField).parameters) - {"data", "value"}
_COLUMN_OPTIONS = ("time", "trials", "exposure", "error", "censored")


class _KrigingEstimator(BaseEstimator):
    def __init__(
        self,
        coords: "Sequence[Name] | None" = None,
        *,
        mean: str = "learned",
        method: str = "map",
        random_state: int | np.random.RandomState | None = None,
        **options: object,
    ) -> None:
        self.coords, self.mean, self.method, self.random_state = coords, mean, method, random_state
        self._options: dict[str, Any] = options  # an attribute `transform` would mislead sklearn

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | self._options

    def set_params(self, **params: Any) -> Self:
        options = (_OPTIONS | set(self._options)) - set(self._get_param_names())
        self._options = self._options | {k: params.pop(k) for k in options & set(params)}
        return super().set_params(**params)

    def _frame(self, X: Any, fitting: bool) -> pd.DataFrame:
        """The columns of an array are named by their positions."""
        if isinstance(X := in_pandas(X), pd.DataFrame):
            return X
        is_matrix = isinstance(X, np.ndarray) and X.ndim == 2
        if is_matrix and any(isinstance(cell, str) for cell in X[:100].flat):
            return pd.DataFrame(X).infer_objects()  # as from a step that passes text through
        least = {"ensure_min_samples": MIN_ROWS}
        least["ensure_min_features"] = len(as_names(self.coords)) or 2
        options = {
            "ensure_all_finite": "allow-nan",
            "estimator": self,
            **(least if fitting else {}),
        }
        return pd.DataFrame(check_array(X, **options))

    def _table(self, X: Any, fitting: bool) -> pd.DataFrame:
        """Checked, and with the columns' names of the fit."""
        X = self._frame(X, fitting)
        validate_data(self, X, skip_check_array=True, reset=fitting)
        if fitting:
            self._columns = X.columns
        by_name = set(X.columns) == set(self._columns)  # scikit-learn checks only names of text
        table = X if by_name else X.set_axis(self._columns, axis=1)
        needed = (self._coords(table) or []) if self.mean == "learned" else table.columns
        if gappy := [name for name in needed if name in table and table[name].isna().any()]:
            raise ValueError(
                f"X has NaN in {listing(gappy)}. Only learned covariates may have missing values."
            )
        return table

    def _target(self, table: pd.DataFrame, y: Any, dtype: str | None) -> Array:
        y = column_or_1d(y, warn=True)
        check_consistent_length(table, y)
        return check_array(y, ensure_2d=False, dtype=dtype, input_name="y")

    def _fitted(self, table: pd.DataFrame, y: Array, **options: Any) -> MaternFit:
        require_choice("method", self.method, ("map", "sample"))
        options |= self._options
        for name in set(_COLUMN_OPTIONS) & set(options):
            options[name] = _column(table, options[name])
        coords = self._coords(table)
        others = [*(coords or ()), *(options.get(name) for name in _COLUMN_OPTIONS)]
        others += [table.geometry.name] if has_geometry(table) else []
        given = options.get("covariates")
        given = as_names(given) if isinstance(given, list | tuple | None) else [given]
        options["covariates"] = [*(name for name in table if name not in others), *given]
        value = "target"
        while value in table:
            value += "_"
        model = MaternField(table.assign(**{value: y}), value, coords, mean=self.mean, **options)
        seed = check_random_state(self.random_state or 0).randint(2**31)
        return getattr(model, self.method)(seed=seed, progressbar=False)

    def _coords(self, table: pd.DataFrame) -> list[Any] | None:
        if self.coords is not None:
            return [_column(table, name) for name in as_names(self.coords)]
        if has_geometry(table):
            return None
        if not hasattr(self, "feature_names_in_"):
            return list(table.columns[:2])
        named = [name for name in table if heading(name)]
        if sorted(map(str, map(heading, named))) != ["lat", "lon"]:
            raise ValueError(
                'Give coords, the columns of X that are coordinates, as in ("x", "y").'
            )
        return named


def _column(table: pd.DataFrame, given: Any) -> Any:
    """Its name, if it was given by its position."""
    is_position = given in range(-table.shape[1], table.shape[1]) and given not in table
    return table.columns[given] if is_position else given


class KrigingRegressor(RegressorMixin, _KrigingEstimator):
    """A `MaternField` as a scikit-learn regressor. Every other column of X is a covariate.

    Parameters
    ----------
    coords
        The columns of X that are coordinates, by name or by position. By default they are a
        GeoDataFrame's points, the two columns named like x and y, or the first two of an array.
    mean
        "learned" or "linear", as for `MaternField`.
    method
        "map", or "sample" for the full posterior of the field's parameters.
    random_state
        For "sample". Without one, the result is still repeatable.
    options
        Any others of `MaternField`, such as `family`, `transform` or `time`. A column that one of
        them names is not a covariate, and rasters in `covariates` join those of X.

    Attributes
    ----------
    fit_ : MaternFit
        For its summary, effects, checks and maps.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> regressor = bs.KrigingRegressor(coords=("x", "y"), transform="log")
    >>> X = soil[["x", "y", "river"]]
    >>> mean, sd = regressor.fit(X, soil["zinc"]).predict(X[:3], return_std=True)
    >>> mean.shape
    (3,)
    """

    def fit(self, X: "TableLike | ArrayLike", y: "ArrayLike") -> Self:
        """Fit the model.

        Parameters
        ----------
        X
            A table or an array. A table's covariates may be text, and any may have missing values.
        y
            The response.

        Returns
        -------
        KrigingRegressor
            Itself.

        Examples
        --------
        >>> regressor.fit(X, soil["zinc"]).fit_.method
        'map'
        """
        table = self._table(X, fitting=True)
        self.fit_ = self._fitted(table, self._target(table, y, "numeric"))
        return self

    def predict(
        self, X: "TableLike | ArrayLike", return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """The predictive mean of a new observation.

        Parameters
        ----------
        X
            With the columns that it was fitted to.
        return_std
            Whether to give the predictive sd too, which includes the noise.

        Returns
        -------
        numpy.ndarray
            Or a pair of them.

        Examples
        --------
        >>> regressor.predict(X[:3]).shape
        (3,)
        """
        check_is_fitted(self)
        found = self.fit_.predict(self._table(X, fitting=False), progressbar=False)
        mean, sd = found["mean"].to_numpy(), found["sd"].to_numpy()
        return (mean, sd) if return_std else mean


class KrigingClassifier(ClassifierMixin, _KrigingEstimator):
    """A `MaternField` of presence as a scikit-learn classifier.

    With more than two classes, each is fitted against the rest, and their probabilities are scaled
    to add up to one.

    Parameters
    ----------
    coords, mean, method, random_state, options
        As for `KrigingRegressor`.

    Attributes
    ----------
    classes_ : numpy.ndarray
        In the order of the columns of `predict_proba`.
    fits_ : list of MaternFit
        For each class or, with two, for the second.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> X, polluted = soil[["x", "y", "river"]], soil["zinc"] > soil["zinc"].median()
    >>> classifier = bs.KrigingClassifier(coords=("x", "y")).fit(X, polluted)
    >>> classifier.predict_proba(X[:3]).shape
    (3, 2)
    """

    def fit(self, X: "TableLike | ArrayLike", y: "ArrayLike") -> Self:
        """Fit the model.

        Parameters
        ----------
        X
            As for `KrigingRegressor`.
        y
            Each row's class.

        Returns
        -------
        KrigingClassifier
            Itself.

        Examples
        --------
        >>> classifier.fit(X, polluted).classes_.tolist()
        [False, True]
        """
        table = self._table(X, fitting=True)
        check_classification_targets(y := self._target(table, y, None))
        self.classes_, codes = np.unique(y, return_inverse=True)
        if (count := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}. It needs two or more.")
        fitted = range(count == 2, count)
        self.fits_ = [self._fitted(table, codes == k, family="bernoulli") for k in fitted]
        return self

    def predict_proba(self, X: "TableLike | ArrayLike") -> Array:
        """The probability of each class.

        Parameters
        ----------
        X
            With the columns that it was fitted to.

        Returns
        -------
        numpy.ndarray
            With a column for each of `classes_`.

        Examples
        --------
        >>> classifier.predict_proba(X[:3]).sum(axis=1).round(6).tolist()
        [1.0, 1.0, 1.0]
        """
        check_is_fitted(self)
        table = self._table(X, fitting=False)
        each = [fit.predict(table, progressbar=False)["mean"].to_numpy() for fit in self.fits_]
        found = np.column_stack([1 - each[0], *each] if len(each) == 1 else each)
        return found / found.sum(axis=1, keepdims=True)

    def predict(self, X: "TableLike | ArrayLike") -> Array:
        """The most probable class.

        Parameters
        ----------
        X
            With the columns that it was fitted to.

        Returns
        -------
        numpy.ndarray
            Of `classes_`.

        Examples
        --------
        >>> classifier.predict(X[:3]).dtype
        dtype('bool')
        """
        if np.isnan(probabilities := self.predict_proba(X)).any():
            raise ValueError("Some rows of X lack a time, or hold a code for a missing place.")
        return self.classes_[probabilities.argmax(axis=1)]
