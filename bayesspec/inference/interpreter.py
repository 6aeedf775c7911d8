"""Small graphs that are evaluated by NumPy, since compiling them would take longer."""

import threading
from collections.abc import Callable
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar.basic import Second
from pytensor.tensor.elemwise import Elemwise


@node_rewriter([Elemwise])
def _fill_by_numpy(_: Any, node: Any) -> list[Any] | None:
    """PyTensor would broadcast one array to another's shape an entry at a time, in Python.

    A switch between two equal choices does the same by NumPy.
    """
    if not isinstance(node.op.scalar_op, Second):
        return None
    like, value = node.inputs
    return [pt.switch(pt.eq(like, like), value, value)]


_MODE = Mode(linker="py", optimizer="minimum_compile").register((in2out(_fill_by_numpy), 60))


def interpreted(inputs: list[Any], outputs: Any) -> Callable[..., Any]:
    """A function that threads may share. PyTensor's own keeps its arguments in one set of cells."""
    function = pytensor.function(inputs, outputs, mode=_MODE, on_unused_input="ignore")
    lock = threading.Lock()

    def evaluate(*arguments: Any) -> Any:
        with lock:
            return function(*arguments)

    return evaluate
