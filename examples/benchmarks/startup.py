"""The command line's time to a first answer, over the time that importing PyMC takes.

--pythons names the interpreters to try, each of which has bayesspec.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from examples.support.report import options, publish, timed

# Each model after the first is new to the process, and to the caches.
OTHER_MODELS = """
import sys, time, pandas as pd, bayesspec as bs
soil = pd.read_csv(sys.argv[1]).eval("high = zinc > 500")
for value in ("zinc", "zinc ~ elevation_m", "zinc ~ s(elevation_m)", "high"):
    began, family = time.perf_counter(), "bernoulli" if value == "high" else "gaussian"
    bs.MaternField(soil, value, ("x_m", "y_m"), family=family).sample(seed=1)
    print(time.perf_counter() - began)
"""


def row(python, meuse):
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        caches["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode

        def run(*arguments):
            settings = {"env": os.environ | caches, "check": True, "capture_output": True}
            return subprocess.run([python, *arguments], **settings, text=True).stdout

        version = run("-c", "import pymc; print(pymc.__version__)").strip()
        krige = ["-m", "bayesspec", "krige", meuse, "--value", "zinc", "--coords", "x_m", "y_m"]
        krige += ["--seed", "1", "--force", "--out", Path(folder, "zinc.nc")]
        first = timed(run, *krige)[1]
        others = np.array(run("-c", OTHER_MODELS, meuse).split()[1:], float)
        # In turns, so that a change in the machine's speed reaches all three.
        commands = ["-c", "import pymc"], ["-m", "bayesspec", "--help"], krige
        rounds = [[timed(run, *command)[1] for command in commands] for _ in range(5)]
        unit, for_help, warm = np.median(rounds, axis=0)
        return {
            "PyMC": version,
            "the unit, s": unit,
            "`--help`": for_help / unit,
            "krige, warm": warm / unit,
            "krige, first run": first / unit,
            **dict(zip(("then a covariate", "a smooth", "a family"), others / unit, strict=True)),
        }


if __name__ == "__main__":
    args = options(__doc__, data=True, pythons=[sys.executable])
    meuse = args.data / "meuse_heavy_metals.csv"
    publish("startup", [row(python, meuse) for python in args.pythons], 2)
