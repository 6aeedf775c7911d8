"""The `bayesspec` command: a thin layer over the library."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bayesspec.demo import run_demo
from bayesspec.runtime.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
    except (OSError, TypeError, ValueError) as error:
        print(f"bayesspec: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayesspec", description="Fast Bayesian kriging.")
    parser.add_argument("--version", action="version", version=f"bayesspec {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="krige an elevation grid from scattered points")
    demo.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for results")
    demo.add_argument("--points", type=int, default=20_000, help="sample size (default 20000)")
    demo.add_argument("--seed", type=int, default=1)
    demo.add_argument("--force", action="store_true", help="replace earlier results in DIR")
    demo.set_defaults(run=lambda a: run_demo(a.out, a.points, a.seed, a.force))
    return parser
