"""Many fits of one model, here or on an executor."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from bayesspec.models.base import Model
from bayesspec.results.fit import Fit
from bayesspec.runtime.executors import offload, offloading_map, using
from bayesspec.runtime.messages import listing, require_choice, silenced, warn
from bayesspec.runtime.progress import progress_bars

R = TypeVar("R")


def require_model(model: Any, method: str = "map") -> None:
    if not isinstance(model, Model):
        raise TypeError(f"Give a model, such as bs.MaternField(...), not a {type(model).__name__}.")
    require_choice("method", method, ("classical", "map", "sample"))


def refit(build: Callable[[], Any], method: str, options: Mapping[str, Any], seed: int) -> Fit:
    """Its warnings are in the fit."""
    with silenced():
        return getattr(build(), method)(**options, seed=seed, progressbar=False)


def run_all(
    function: Callable[..., tuple[R, tuple[str, ...]]],
    jobs: Sequence[tuple[Any, ...]],
    kind: str,
    executor: Any,
    progressbar: bool,
) -> list[R]:
    """`function` also returns its fit's warnings, which become one. Here, jobs run one by one,
    since each fit has threads of its own."""

    def run(number: int) -> tuple[R, tuple[str, ...]]:
        try:
            return offload(function, *jobs[number])
        except ValueError as error:
            raise ValueError(f"In {kind} {number}: {error}") from error

    with progress_bars(progressbar), using(executor):
        found = list(offloading_map(run, range(len(jobs)), f"{kind.title()}s", local=1))
    if warned := [number for number, (_, problems) in enumerate(found) if problems]:
        warn(
            f"The fit warned in {len(warned)} of {len(jobs)} {kind}s ({listing(warned, 5)}). "
            f"The first: {found[warned[0]][1][0]}"
        )
    return [result for result, _ in found]
