"""The Bayesian ways to fit, and the ways into and out of PyMC, for every model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.inference.density import Density
from bayesspec.inference.exported import calibrated_model, likelihood_term
from bayesspec.inference.imported import NamedDraws, reparameterised, solution_of
from bayesspec.inference.laplace import LAPLACE_DRAWS
from bayesspec.inference.posterior import Optimum, Solution, laplace_solution
from bayesspec.inference.priors import stems
from bayesspec.inference.sampling import sample_posterior
from bayesspec.models.extras import Extras
from bayesspec.models.form import Form
from bayesspec.models.sources import Source
from bayesspec.results.fit import F, with_latent, with_problems, with_supports
from bayesspec.runtime.executors import using
from bayesspec.runtime.messages import is_number, listing, noted, require_count, warn
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Draws, TensorLike, TensorVariable, Workers


@in_turn
class Model(ABC, Generic[F]):
    """What every model has. Making one checks the input, and no long work starts until a fit."""

    _form: Form[F]  # which does that work
    _notes: tuple[str, ...] = ()  # what reading the input warned of

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in cls.__dict__:
            cls.__init__ = _noting(cls.__init__)  # type: ignore[method-assign]
        in_turn(cls)

    @property
    def pymc(self) -> pm.Model:
        """An ordinary `pm.Model`, with named priors and the calibrated likelihood as a Potential.

        Its first use finds the mode.
        """
        with one_blas_thread():
            return self._form.calibrated_pymc

    def map(
        self,
        flat: bool = False,
        *,
        calibrate: bool = True,
        seed: int | np.random.Generator | None = None,
        log_likelihood: bool = False,
        posterior_predictive: bool | int = False,
        executor: "Workers | None" = None,
        progressbar: bool = True,
    ) -> F:
        """The posterior mode on the unconstrained scale, with skew-corrected Laplace intervals.

        Parameters
        ----------
        flat
            Leave the priors out, which maximises the likelihood. For "auto", which needs its
            priors, it is that of one Matérn.
        calibrate
            Widen the intervals for the dependence that the likelihood ignores.
        seed
            For the quasi-random Laplace draws. Without one, the result is still repeatable.
        log_likelihood, posterior_predictive, executor
            As for `sample`.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        Fit
            Of the model's own class. Its draws are those of the Laplace approximation.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
        >>> list(model.map().summary())
        ['estimate', 'sd', 'lower', 'upper']
        """
        rng = np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar), one_blas_thread(), using(executor):
            model = copy(whole := self._plain() if flat else self)
            model._form = whole._form.local
            extras = model._extras(LAPLACE_DRAWS, log_likelihood, posterior_predictive)
            optimum = model._form.optimum(flat, calibrate)
            solution = laplace_solution(optimum, rng, flat)
            return model._finish(solution, extras, rng)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        *,
        calibrate: bool = True,
        target_accept: float = 0.9,
        log_likelihood: bool = False,
        posterior_predictive: bool | int = False,
        executor: "Workers | None" = None,
        progressbar: bool = True,
    ) -> F:
        """The posterior, by NUTS in coordinates whitened at the mode.

        Parameters
        ----------
        draws, tune
            The kept and the warm-up iterations of each chain.
        calibrate
            Widen the posterior for the dependence that the likelihood ignores.
        target_accept
            Raise it towards 1 to remove divergences, at some cost in time. From 0.9 up, chains
            that mix badly or diverge are run again with smaller steps.
        log_likelihood
            Add a term for each independent unit of the data to `idata`, for `az.loo`.
        posterior_predictive
            Add replicates of the data to `idata`, each a new simulation from one of the draws:
            200 for True, or about as many as a number says.
        executor
            A `concurrent.futures.Executor` or a Dask client, to reduce and calibrate tiles on.
        chains
            How many chains to run.
        seed
            A number or a generator, for a repeatable result.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        Fit
            Of the model's own class.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
        >>> fit = model.sample(seed=1)
        >>> list(fit.summary())
        ['estimate', 'sd', 'lower', 'upper', 'ess', 'r_hat']
        """
        require_count("draws", draws, 8)
        require_count("tune", tune, 10)
        require_count("chains", chains, 1)
        if not is_number(target_accept) or not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        rng = np.random.default_rng(seed)
        with progress_bars(progressbar), one_blas_thread(), using(executor):
            extras = self._extras(draws * chains, log_likelihood, posterior_predictive)
            optimum = self._form.optimum(False, calibrate)
            _require_free(optimum.density)
            sizes = {"draws": int(draws), "tune": int(tune), "chains": int(chains)}
            solution = sample_posterior(optimum, **sizes, target_accept=target_accept, rng=rng)
            return self._finish(solution, extras, rng)

    def calibrated(self, *, progressbar: bool = True) -> pm.Model:
        """A `pm.Model` on which plain `pm.sample()` gives the posterior of `sample`.

        Its free variable `whitened` is centred and scaled at the mode. The variables of `pymc` are
        its Deterministics. Give its draws to `from_posterior` for a fit.

        Parameters
        ----------
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        pymc.Model
            For any sampler that needs only gradients.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
        >>> [variable.name for variable in model.calibrated().free_RVs]
        ['whitened']
        """
        optimum = self._calibrated_optimum(progressbar)
        _require_free(optimum.density)
        return calibrated_model(optimum)

    def loglik(self, *, calibrate: bool = True, **parameters: "TensorLike") -> "TensorVariable":
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        Parameters
        ----------
        calibrate
            Widen it as `sample` does, about this model's own mode.
        parameters
            Each free variable of `pymc`. A vector `sill` gives `sill[0]`, `sill[1]` and so on.
            Without `departure`, "auto" is one Matérn.

        Returns
        -------
        pytensor.tensor.TensorVariable
            A scalar, with a gradient in the parameters.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
        >>> with pm.Model():
        ...     sill, length = pm.LogNormal("sill"), pm.LogNormal("range")
        ...     _ = pm.Potential("zinc", model.loglik(sill=sill, range=length, nu=1.5, nugget=0.02))
        """
        model = self._for_parameters(parameters)
        graph = model._form.pymc
        given = _by_free_variable(parameters, [rv.name for rv in graph.free_RVs])
        return likelihood_term(
            graph, given, model._calibrated_optimum(False) if calibrate else None
        )

    def from_posterior(
        self,
        idata: "Draws | xr.Dataset | Mapping[str, ArrayLike]",
        *,
        seed: int | np.random.Generator | None = None,
        log_likelihood: bool = False,
        posterior_predictive: bool | int = False,
        progressbar: bool = True,
    ) -> F:
        """A fit like that of `sample`, from draws of the parameters that were made elsewhere.

        Parameters
        ----------
        idata
            ArviZ's container, its posterior, or a dict of arrays along chain and draw. Variables
            are named as in `summary()` or as in `pymc`. Coefficients that the likelihood
            integrates out are drawn afresh, and other variables are ignored. Without `share` or
            `departure`, "auto" is one Matérn.
        seed
            For those coefficients. Without one, the result is still repeatable.
        log_likelihood, posterior_predictive
            As for `sample`.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        Fit
            Of the model's own class.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
        >>> draws = model.map().idata  # or those of pm.sample(model=model.calibrated())
        >>> list(model.from_posterior(draws).summary().index)
        ['sill', 'range', 'nu', 'nugget', 'beta[intercept]']
        """
        draws, rng = NamedDraws(idata), np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar), one_blas_thread():
            model = self._for_parameters(draws.names)
            extras = model._extras(math.prod(draws.shape), log_likelihood, posterior_predictive)
            density, form = Density(model._form.pymc), model._form
            _require_free(density)
            of_the_graph = "theta" in draws and all(name in draws for name in density.labels)
            free = draws.__getitem__ if of_the_graph else partial(form.free_variable, draws=draws)
            solution = solution_of(density, draws, free)
            # `sample` picks the draws to predict with in the coordinates of this optimum.
            own = form.optimum(False, True)
            mapped = reparameterised(solution.points, own.density.reparameterisation)
            solution = replace(solution, reparameterised=mapped)
            if of_the_graph:  # they come from `pymc` or `calibrated`
                optimum = replace(solution.optimum, adjustment=own.adjustment)
                solution = replace(solution, optimum=optimum)
            return model._finish(solution, extras, rng)

    def _for_parameters(self, names: Iterable[str]) -> "Model[F]":
        """With one Matérn in place of "auto", unless some name is a learned spectrum's."""
        return self if stems(names) & {"share", "departure"} else self._plain()

    def _plain(self) -> "Model[F]":
        """This model, with one Matérn in place of "auto"."""
        return self

    def _calibrated_optimum(self, progressbar: bool) -> Optimum:
        with progress_bars(progressbar), one_blas_thread():
            optimum = self._form.optimum(False, True)
        for problem in optimum.problems:
            warn(problem)
        return optimum

    def _extras(self, draws: int, log_likelihood: bool, posterior_predictive: bool | int) -> Extras:
        return Extras.checked(self._form, self._source, draws, log_likelihood, posterior_predictive)

    def _finish(self, solution: Solution, extras: Extras, rng: np.random.Generator) -> F:
        fit = self._form.result(solution, rng)
        if latent := [
            name for name in self._form.latent if name in solution.optimum.density.labels
        ]:
            values = solution.draws()
            fit = with_latent(fit, {name: values[name] for name in latent})
        return self._announce(extras.added_to(fit, solution, rng))

    def _announce(self, fit: F) -> F:
        """Warn of the fit's problems, add those of the input, and learn what its data support."""
        for problem in fit.warnings:
            warn(problem)
        return with_problems(with_supports(fit), self._notes)

    @abstractmethod
    def _source(self) -> Source:
        """For studies, which refit the model on other data."""


def _noting(constructor: Any) -> Any:
    @wraps(constructor)
    def construct(self: Model[Any], *arguments: Any, **options: Any) -> None:
        with noted() as notes:
            constructor(self, *arguments, **options)
        self._notes = tuple(dict.fromkeys(notes))

    return construct


def _require_free(density: Density) -> None:
    if not len(density.start):
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Use map().")


def _by_free_variable(parameters: dict[str, Any], names: list[str]) -> dict[str, Any]:
    found = {}
    for given, value in parameters.items():
        entries = [name for name in names if name.startswith(f"{given}[")]
        if given in names or not entries:
            found[given] = value
        else:
            vector = pt.as_tensor(value)
            if not vector.ndim or vector.type.shape[0] not in (None, len(entries)):
                raise ValueError(f"{given} must have an entry for each of {listing(entries)}.")
            found |= {name: vector[k] for k, name in enumerate(entries)}
    if set(found) != set(names):
        raise TypeError(f"loglik takes {', '.join(names)}. Fix any of them with priors=.")
    return found


def form_of(model: Model[F]) -> Form[F]:
    return model._form


def source_of(model: Model[F]) -> Source:
    return model._source()
