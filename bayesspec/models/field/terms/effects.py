"""What the terms in one column add to the mean, along its values or levels.

An effect is a contrast of the mean: the column takes each value, and the others stay at typical
ones. The reference is the average over the rows for a number, the first level for a class, and the
population for a group.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.design import sorted_sample
from bayesspec.data.levels import labels
from bayesspec.data.observations import Observations
from bayesspec.data.tables import as_names, require_columns
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.mean import Mean, Regression
from bayesspec.models.field.terms.blocks import VaryingCoefficient
from bayesspec.models.field.terms.groups import GroupEffect
from bayesspec.models.field.terms.plots import EffectPanel, plot_panels
from bayesspec.results.fit import Fit
from bayesspec.results.predictive import TAIL, Mixture
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

if TYPE_CHECKING:
    from collections.abc import Sequence

    from bayesspec.runtime.types import ArrayLike, Name

_POINTS = {1: 101, 2: 41}  # along each axis, by the number of numeric columns
_MOST_LINES = 6  # panels for columns that are only a straight line, or else none
_MOST_LEARNED = 8  # panels for the covariates of a learned mean
_LEARNER_REFERENCE = 50  # values, over which the effect of one of those averages zero


@dataclass(frozen=True, eq=False)
class MeanEffects:
    observations: Observations
    mean: Mean
    regression: Regression

    def along(self, names: tuple[Any, ...], at: Mapping[Any, Any]) -> xr.Dataset:
        """With a dimension for each of `names`, `at`, and the classes that they interact with."""
        design = self.observations.design
        require_columns(pd.DataFrame(columns=design.covariates), [*names, *at], "the mean")
        axes = {name: self._values(name, names) for name in (*names, *self._classes_with(names))}
        for name, given in at.items():
            own, known = pd.Series(np.ravel(given), name=name), design.levels[design.sources[name]]
            axes[name] = own.to_numpy() if known is None else labels(own, known)
            if own.isna().any() or not len(own):
                raise ValueError(
                    f"at must have one or more values of {name!r}, and no missing one."
                )
        others = {name: values for name, values in axes.items() if name not in names}
        x, reference = self._matrix(_crossed(axes)), self._reference(names)
        cells = _crossed(others) if others else pd.DataFrame(index=[0])
        usual = self._matrix(cells.merge(reference, "cross"))
        usual = usual.reshape(len(cells), len(reference), -1).mean(axis=1)
        x = (x.reshape(-1, *usual.shape) - usual).reshape(x.shape)
        x[np.abs(x) < 1e-12] = 0  # what cancels but for rounding
        found = self._summaries(x)
        if set(names) <= set(design.groupings):  # the data may lack that level
            found = {key: np.where(x.any(axis=1), own, np.nan) for key, own in found.items()}
        dims = [f"{name}_given" if name in found else str(name) for name in axes]
        shape = [len(values) for values in axes.values()]
        return xr.Dataset(
            {key: (dims, values.reshape(shape)) for key, values in found.items()},
            dict(zip(dims, axes.values(), strict=True)),
        )

    def panels(self) -> list[EffectPanel]:
        """One for each smooth of two columns, each other column, and each group effect."""
        design = self.observations.design
        smooths = [term.variables for term in design.terms if term.kind == "smooth"]
        found: list[tuple[Any, ...]] = [
            own for own in map(design.columns_in, smooths) if len(own) == 2
        ]
        used = design.columns_in([*(j for own in design.columns for j, _ in own), *chain(*smooths)])
        alone = [name for name in used if not any(name in own for own in found)]
        lines = [name for name in alone if self._is_a_line(name)]
        found += [(name,) for name in alone if name not in lines or len(lines) <= _MOST_LINES]
        if self.mean.learner is not None:
            ranked = self.importance()[lambda sds: sds > 0].index[:_MOST_LEARNED]
            found += [(name,) for name in ranked if not any(name in own for own in found)]
        panels = [EffectPanel(self.along(own, {}), [self._sample[n] for n in own]) for own in found]
        return panels + [EffectPanel(effects, []) for effects in self._group_effects()]

    def importance(self) -> pd.Series:
        design, learner = self.observations.design, self.mean.learner
        if learner is None:
            raise ValueError('Importance is for covariates with mean="learned". Use plot_effects.')
        found = {design.variables[j]: learner.importance[j] for j in design.learned}
        return pd.Series(found, name="importance").sort_values(ascending=False, kind="stable")

    def _group_effects(self) -> Iterator[xr.Dataset]:
        """Of each level, in their order."""
        levels, count = self.observations.design.levels, self.regression.coefficients.shape[1]
        for block, columns, *_ in self.mean.places:
            if isinstance(block, GroupEffect):
                x = self.mean.expanded(np.eye(count), self.mean.size)[:, columns].T
                each = zip(block.term.variables, block.levels.T.astype(int), strict=True)
                parts = [np.array(levels[j], object)[codes] for j, codes in each]
                names = {block.label: list(map(":".join, zip(*parts, strict=True)))}
                found = {key: (block.label, own) for key, own in self._summaries(x).items()}
                yield xr.Dataset(found, names).sortby("mean")

    def _summaries(self, x: Array) -> dict[str, Array]:
        """Of the contrasts `x` of the coefficients."""
        coefficients, roots = self.regression
        law = Mixture.equal(coefficients @ x.T, ((x @ roots) ** 2).sum(axis=2))
        mean, variance = law.moments()
        limits = {"lower": law.quantile(TAIL), "upper": law.quantile(1 - TAIL)}
        return {"mean": mean, "sd": np.sqrt(variance), **limits}

    @cached_property
    def _sample(self) -> dict[Any, Array]:
        """Of each column's values, in order."""
        o = self.observations
        z = sorted_sample(o.design.coded(o.x, None)) if o.z is None else o.design.sample
        assert z is not None
        return o.design.table_of(z)

    def _values(self, name: Any, names: tuple[Any, ...]) -> Array:
        design = self.observations.design
        if (
            levels := design.levels[design.sources[name]] or design.known_classes.get(name)
        ) is None:
            count = _POINTS.get(len(set(names) & set(design.numeric)), _POINTS[2])
            return np.linspace(self._sample[name][0], self._sample[name][-1], count)
        return np.array(levels, dtype=float if name in design.numeric else object)

    def _is_a_line(self, name: Any) -> bool:
        design = self.observations.design
        terms = [
            *([j for j, _ in own] for own in design.columns),
            *(t.variables for t in design.terms),
        ]
        return [own for own in terms if name in design.columns_in(own)] == [[design.sources[name]]]

    def _classes_with(self, names: tuple[Any, ...]) -> list[Any]:
        design = self.observations.design
        if set(names) <= set(design.groupings):  # such as those that it is nested in
            groups = [design.columns_in(t.variables) for t in design.terms if t.kind == "group"]
            return min([list(own) for own in groups if set(names) & set(own)], key=len)
        terms = [design.columns_in([j for j, _ in own]) for own in design.columns]
        smooths = [t for t in design.terms if t.kind == "smooth"]
        terms += [design.columns_in([*t.variables, t.by]) for t in smooths if t.by is not None]
        together = [name for own in terms if set(own) & set(names) for name in own]
        return [name for name in together if name in design.known_classes]

    def _reference(self, names: tuple[Any, ...]) -> pd.DataFrame:
        """Rows, over which the mean is averaged. Two columns are taken as independent."""
        design, rng, found = self.observations.design, np.random.default_rng(0), {}
        size = len(self._sample[names[0]]) if set(names) & set(design.numeric) else 1
        for name in names:
            if name in design.known_classes or name not in (*design.numeric, *design.groupings):
                found[name] = np.repeat(self._values(name, names)[:1], size)
            elif name in design.numeric:
                found[name] = (rng.permutation if found else np.array)(self._sample[name])
        step = 1 if self.mean.learner is None else size // _LEARNER_REFERENCE + 1
        return pd.DataFrame(found, pd.RangeIndex(size))[step // 2 :: step]

    def _matrix(self, table: pd.DataFrame) -> Array:
        """With typical values of the columns that the `table` lacks, and no group's effect."""
        o, design = self.observations, self.observations.design
        given = [j for j in design.learned if design.variables[j] in table]
        table = table.join(
            pd.DataFrame(self._typical, table.index).drop(columns=table, errors="ignore")
        )
        inputs = Inputs(o.points[np.zeros(len(table), int)], z=(z := design.code(table)))
        if (learner := self.mean.learner) is not None:
            inputs = inputs._replace(learned=learner.partial_dependence(o, z, given))
        return self._averaged.matrix(design.checked_matrix(z, table.index), inputs)

    @cached_property
    def _typical(self) -> dict[Any, Any]:
        """The mean of each number, and the first level of each class that is no group."""
        design = self.observations.design
        numbers = set(design.numeric) - set(design.known_classes)
        return {
            name: self._sample[name].mean() if name in numbers else self._values(name, ())[0]
            for name in design.covariates
            if name not in design.groupings
        }

    @cached_property
    def _averaged(self) -> Mean:
        """In which a varying coefficient is its mean over the sites. B-splines add up to one."""
        points = self.observations.points
        blocks = [
            replace(b, root=0 * b.root + b.basis(points).mean(axis=0))
            if isinstance(b, VaryingCoefficient)
            else b
            for b in self.mean.blocks
        ]
        return replace(self.mean, blocks=tuple(blocks))


def _crossed(axes: Mapping[Any, Array]) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


class EffectsFit(Fit):
    """A fit whose mean has terms."""

    def effect(
        self,
        name: "Name | Sequence[Name]",
        at: "ArrayLike | Mapping[Name, ArrayLike] | None" = None,
    ) -> xr.Dataset:
        """The terms in a column: their `mean`, `sd`, `lower` and `upper`, on the link scale.

        That of a number averages zero over the rows. That of a class is the difference from its
        first category, and that of a group from the population. With a learned mean it is averaged
        over the other covariates' values in the data, which makes it a partial dependence.

        Parameters
        ----------
        name
            A column of the mean, or a list of two for their joint effect.
        at
            Its values or categories, or a dict with those of any columns. By default they span the
            data. Other numbers stay at their means.

        Returns
        -------
        xarray.Dataset
            Along that column, and along any class that it interacts with.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "log(zinc) ~ s(x)", ("x", "y")).map()
        >>> fit.effect("x", at=[2, 5, 8])["mean"].shape
        (3,)
        """
        names = as_names(name if isinstance(name, list | tuple) else [name])
        if not names or (len(names) > 1 and not isinstance(at, Mapping | None)):
            raise ValueError("Give one column and its values, or several and a dict of theirs.")
        given = {} if at is None else at if isinstance(at, Mapping) else {names[0]: at}
        return self._one_variable().along(names, given)

    def plot_effects(self) -> Array:
        """A panel for each term, with its 95% band and the data's rug, and one of the coefficients.

        Under a log or a logit link the coefficients are drawn as ratios of rates or odds. A learned
        mean has a panel for each of its eight most important covariates, and one of `importance`.

        Returns
        -------
        numpy.ndarray
            The axes of a new figure.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "log(zinc) ~ s(x) + y", ("x", "y")).map()
        >>> len(fit.plot_effects())
        3
        """
        effects = self._one_variable()
        o, table = effects.observations, self.summary()
        if not o.design.covariates:
            raise ValueError("This fit has no covariates, and so no effects to draw.")
        rows = [f"beta[{name}]" for name in o.design.names[o.design.first_cell is None :]]
        importance = effects.importance() if o.design.learned else None
        return plot_panels(effects.panels(), table[table.index.isin(rows)], importance, o.link)

    def importance(self) -> pd.Series:
        """For a learned mean: the sd that each covariate gives it, on the link scale.

        That is the root of half the mean square change when the covariate is shuffled among the
        rows, so it includes interactions. Covariates that say the same share their importance.

        Returns
        -------
        pandas.Series
            From the largest. They are point estimates.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), covariates=["river"], mean="learned")
        >>> list(model.map().importance().index)
        ['river']
        """
        return self._one_variable().importance()

    def _effects(self) -> MeanEffects:
        raise NotImplementedError

    def _one_variable(self) -> MeanEffects:
        if (found := self._effects()).observations.several:
            raise ValueError("Effects are for a fit of one value. Read the rows of summary().")
        return found
