"""The `bayesspec` command's arguments, and its errors and warnings as single lines."""

import argparse
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import bayesspec
from bayesspec.runtime.importing import quiet_import

# Spelt out, since --help should not wait for the models to be imported.
COVARIANCES = ("auto", "matern")
FAMILIES = (
    "gaussian",
    "student",
    "bernoulli",
    "binomial",
    "poisson",
    "negative_binomial",
    "gamma",
    "lognormal",
    "tweedie",
    "delta_gamma",
    "delta_lognormal",
    "beta",
)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        command = quiet_import(importlib.import_module, f"bayesspec.commands.{arguments.command}")
        with warnings.catch_warnings():
            warnings.simplefilter("always", bayesspec.BayesspecWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            command.run(arguments)
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def program() -> NoReturn:
    """`main` as a whole process, in which the garbage collector has little to find.

    Imports and compiling make millions of objects that last, and it would search them many times.
    """
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    raise SystemExit(status)


def _say(kind: str, message: Any) -> None:
    print(f"bayesspec: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _ArgumentParser(prog="bayesspec", description="Fast Bayesian kriging.")
    parser.add_argument("--version", action="version", version=f"bayesspec {bayesspec.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="krige an elevation grid from scattered points")
    demo.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for results")
    demo.add_argument("--points", type=int, default=20_000, help="sample size (default 20000)")
    demo.add_argument("--seed", type=int, default=1)
    demo.add_argument("--force", action="store_true", help="replace earlier results in DIR")

    _add_krige(commands.add_parser("krige", help="krige a file of scattered values"))
    _add_fill(commands.add_parser("fill", help="fill the gaps of a raster"))
    return parser


def _add_krige(krige: argparse.ArgumentParser) -> None:
    add = krige.add_argument
    add("file", type=Path, metavar="FILE", help="a table, or a GIS file of points")
    either = krige.add_mutually_exclusive_group(required=True).add_argument
    either("--value", metavar="COL", help="the column to map")
    either("--formula", metavar="TEXT", help="in its place, such as 'zinc ~ s(depth) + (1|farm)'")
    add("--coords", nargs="+", metavar="COL", help="one to three, such as lon lat; or the geometry")
    add("--out", type=Path, required=True, metavar="FILE", help=".tif, .gpkg, .nc or .csv")
    add(
        "--covariates",
        nargs="+",
        default=[],
        metavar="NAME",
        help="rasters, as FILE.tif or FILE.tif:BAND; or columns, which need --at",
    )
    add("--mean", choices=["learned", "linear"], help="the covariates' effect; default learned")
    add("--error", metavar="COL", help="each value's measurement sd")
    add("--family", choices=FAMILIES, default="gaussian", help="default gaussian")
    add("--trials", metavar="COL", help="for the binomial family")
    add("--exposure", metavar="COL", help="a factor of the mean, such as a time or an area")
    add("--censored", metavar="COL", help="true, < or > for a limit; a cell like <0.5 needs none")
    add("--method", choices=["classical", "map", "sample"], default="sample", help="default sample")
    add("--limit", type=float, metavar="X", help="also give the probability of a value above X")
    _add_shared(krige)
    add = krige.add_mutually_exclusive_group().add_argument
    add("--at", type=Path, metavar="FILE", help="predict at this file's sites, not on a grid")
    add("--grid", type=int, metavar="N", help="cells along the grid's longest side")
    add("--resolution", type=float, metavar="X", help="a cell's side, in the coordinates' unit")
    add("--like", type=Path, metavar="RASTER", help="predict on this raster's cells, in its CRS")
    add = krige.add_argument_group("where a file is ambiguous").add_argument
    add("--header", type=int, metavar="LINE", help="the line of names in FILE, from 1")
    add("--sheet", metavar="NAME", help="the sheet of FILE")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--separator", metavar="CHAR")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--missing", nargs="*", metavar="CELL", help="further cells that mean no value")


def _add_fill(fill: argparse.ArgumentParser) -> None:
    add = fill.add_argument
    add("file", type=Path, metavar="FILE", help="a raster, as FILE.tif or FILE.tif:BAND")
    add("--out", type=Path, required=True, metavar="FILE", help=".tif or .nc")
    add("--method", choices=["map", "sample"], default="sample", help="default sample")
    _add_shared(fill)


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--covariance", choices=COVARIANCES, default="auto", help="default auto")
    add("--transform", choices=["log", "sqrt"])
    add("--crs", help="the one that FILE is in, if it does not say: such as EPSG:28992")
    add("--mask", type=Path, metavar="POLYGONS", help="predict only in these, or a raster's cells")
    add(
        "--real",
        nargs="+",
        type=float,
        default=[],
        metavar="X",
        help="values such as -9999 that are real, and not codes",
    )
    add("--seed", type=int, metavar="N")
    add("--png", type=Path, metavar="FILE", help="a picture of the map and its uncertainty")
    add("--save-fit", type=Path, metavar="FILE", help="the fit, for bayesspec.load")
    add("--force", action="store_true", help="replace outputs that exist")
