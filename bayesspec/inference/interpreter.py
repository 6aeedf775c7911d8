"""Small graphs that are evaluated by NumPy, since compiling them would take longer."""

from collections.abc import Callable
from typing import Any

import pytensor
from pytensor.compile.mode import Mode

from bayesspec.runtime.turns import one_at_a_time

_MODE = Mode(linker="py", optimizer="minimum_compile")


def interpreted(inputs: list[Any], outputs: Any) -> Callable[..., Any]:
    """A function that threads may share. PyTensor's own keeps its arguments in one set of cells."""
    with one_at_a_time():
        function = pytensor.function(inputs, outputs, mode=_MODE, on_unused_input="ignore")

    def evaluate(*arguments: Any) -> Any:
        with one_at_a_time():
            return function(*arguments)

    return evaluate
