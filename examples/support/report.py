"""Options, timing and tables for the studies and the benchmarks."""

import argparse
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from bayesspec.runtime.threads import one_blas_thread

DOCS = Path(__file__).parents[2] / "docs"
FIGURES = DOCS / "figures"


def options(doc, data=False, **defaults):
    """Parse `--name value` for each default, and `--data DIR` if asked."""
    parser = argparse.ArgumentParser(description=doc)
    if data:
        parser.add_argument("--data", type=Path, required=True, help="see docs/data.md")
    for name, default in defaults.items():
        several = isinstance(default, list)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=type(default[0] if several else default),
            nargs="+" if several else None,
            default=default,
            help=f"default: {default}",
        )
    return parser.parse_args()


def timed(function, *args, **kwargs):
    """The result, and the seconds that it took."""
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - began


def gradient_seconds(model):
    """The median time of the log posterior and its gradient, as the sampler calls them."""
    density = Density(form_of(model).pymc)
    with one_blas_thread():
        return np.median([timed(density.log_density(), density.start)[1] for _ in range(15)])


def _with_peak(function, args):
    result = function(*args)
    # Linux only. getrusage() would count the parent's peak as well.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return result, int(peak[1]) * 1024 / 1e9


def in_new_process(function, *args):
    """The result, and that process's peak resident memory in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


@contextmanager
def clocked(owner, name, seconds, label):
    """Add the time that the block spends in a function or a method to `seconds[label]`."""
    function = getattr(owner, name)

    def timed_function(*args, **kwargs):
        result, own = timed(function, *args, **kwargs)
        seconds[label] = seconds.get(label, 0.0) + own
        return result

    with mock.patch.object(owner, name, timed_function):
        yield


def markdown(rows, digits):
    table = pd.DataFrame(rows).astype(object)
    table = table.where(table.notna(), "")
    lines = [list(table.columns), ["---"] * table.shape[1]]
    for row in table.itertuples(index=False):
        lines.append([f"{v:.{digits}f}" if isinstance(v, float) else v for v in row])
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def show(rows, digits=3):
    """Print a list of dicts, or a data frame, as a Markdown table."""
    print(markdown(rows, digits), end="\n\n", flush=True)


def publish(name, rows, digits=3):
    """Show the table, and write it into the docs below the line `<!-- table: name -->`."""
    show(rows, digits)
    marker = f"<!-- table: {name} -->\n"
    (page,) = (path for path in DOCS.rglob("*.md") if marker in path.read_text())
    before, after = page.read_text().split(marker)
    after = re.sub(r"\A\n?(\|.*\n)*\n?", "", after)
    page.write_text(f"{before}{marker}\n{markdown(rows, digits)}\n\n{after}".rstrip() + "\n")
