"""Run every benchmark, each in a process of its own. They write their tables into the docs."""

import argparse
import subprocess
import sys
from pathlib import Path

# Each one's further arguments, and whether it needs the real data.
BENCHMARKS = {
    "matern_speed": ([], False),
    "startup": ([], True),
    "everyday_speed": ([], True),
    "formula_speed": ([], False),
    "nonstationary_speed": ([], False),
    "async_speed": ([], False),
    "area_speed": ([], False),
    "lattice_speed": ([], True),
    "wavelet_speed": ([], False),
    "clusters_speed": ([], False),
    "panel_speed": (["--parts", "posteriors", "gradients"], False),
    "best_map": ([], True),
    "learned_map": ([], True),
    "learned_speed": ([], True),
    "family_posterior": ([], True),
    "family_speed": ([], True),
    "survey_index": ([], True),
    "space_time_speed": ([], True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, help="see docs/data.md")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--peer-python", help="as for lattice_speed")
    args, missed = parser.parse_args(), []
    for name in args.only:
        arguments, needs_data = BENCHMARKS[name]
        if needs_data and args.data is None:
            missed.append(f"{name} needs --data")
            continue
        print(f"== {name}", flush=True)
        command = [sys.executable, "-m", f"examples.benchmarks.{name}", *arguments]
        if name == "lattice_speed" and args.peer_python:
            command += ["--peer-python", args.peer_python]
        if subprocess.run(command + (["--data", args.data] if needs_data else [])).returncode:
            missed.append(f"{name} failed")
    sys.exit(f"Some tables were not written: {'; '.join(missed)}." if missed else 0)
