"""Calls in a new process that has little memory to spare."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SPARE = 500_000_000
_SCRIPT = f"""
import json, resource, sys
import numpy as np, openpyxl, psutil, pyarrow.parquet
import bayesspec as bs
from bayesspec import *  # the libraries load on first use, and are not what the cap measures
from bayesspec.runtime.limits import require_memory

cap = psutil.Process().memory_info().vms + {SPARE}
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
outcomes = {{}}
for name, call in json.load(sys.stdin).items():
    try:
        outcomes[name] = str(eval(call))
    except Exception as error:
        outcomes[name] = f"{{type(error).__name__}}: {{error}}"
print(json.dumps(outcomes))
"""


def outcomes_under_cap(calls):
    """For each named expression, its value or its error as text."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces RLIMIT_AS")
    done = subprocess.run(
        [sys.executable, "-c", _SCRIPT],
        input=json.dumps(calls),
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
