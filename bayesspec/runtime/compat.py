"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import importlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pytensor
import xarray as xr
from pytensor.graph.op import Op

from bayesspec.runtime.importing import quiet_import

_shared_numbers = itertools.count()


class PullbackOp(Op):
    """An Op that defines its gradient as `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def shared_array(array: Any) -> Any:
    """A shared variable with a name of its own, which nutpie needs under PyMC 5."""
    return pytensor.shared(array, name=f"bayesspec_data_{next(_shared_numbers)}", borrow=True)


def split_axis(node: Any) -> int:
    """That of a `Split`, which PyTensor 2 has as an input."""
    return int(node.op.axis if hasattr(node.op, "axis") else node.inputs[1].data)


def _arviz() -> Any:
    """It takes longer to import than PyMC 6 does, and a mode needs none of it."""
    return quiet_import(importlib.import_module, "arviz")


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """The installed ArviZ's native container."""
    if (arviz := _arviz()).__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def convergence(posterior: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The bulk effective sample size and the rank-normalised split R-hat."""
    if posterior.sizes["chain"] == 1:  # ArviZ wants two chains: compare the halves of the one
        half = posterior.sizes["draw"] // 2
        halves = [posterior.isel(draw=slice(k * half, (k + 1) * half)) for k in range(2)]
        posterior = xr.concat(
            [h.drop_vars(["chain", "draw"], errors="ignore") for h in halves], "chain"
        )
    arviz = _arviz()
    with warnings.catch_warnings(), _without_numba(arviz):
        warnings.simplefilter("ignore")  # a constant has no R-hat
        return arviz.ess(posterior), arviz.rhat(posterior)


@contextmanager
def _without_numba(arviz: Any) -> Iterator[None]:
    """ArviZ 0 would compile a variance in every process, which takes longer than it saves."""
    if not arviz.__version__.startswith("0."):
        yield
        return
    usual, arviz.Numba.numba_flag = arviz.Numba.numba_flag, False
    try:
        yield
    finally:
        arviz.Numba.numba_flag = usual


def jitted(function: Any) -> Callable[..., Any]:
    """The numba function behind a compiled graph, set to release the GIL while it runs."""
    dispatcher = function.vm.jit_fn
    dispatcher.targetoptions["nogil"] = True
    return dispatcher
