"""The public names with their parameters.

After a release, `python -m tests.released.surface` adds what is new to surface.json.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import bayesspec as bs
import bayesspec.loading  # it imports every fit

RELEASED = Path(__file__).with_name("surface.json")
# Classes that users are handed but never import, so their modules may change.
RETURNED = """
    AsyncFit ClusterFit LatticeFit MaternFit PanelFit WaveletFit WaveletTimeFit Check Comparison
    ConfidenceSet CoverageStudy CrossValidation HypothesisTest Nonstationarity PriorPredictive
    WhitenessTest HaarOrdinates HaarTimeOrdinates LatticeOrdinates TileOrdinates
    WindowOrdinates
""".split()  # noqa: SIM905


def parameters(function):
    """As they are written in a definition, without annotations."""
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
    text = str(inspect.Signature(bare))[1:-1]
    return text.split(", ") if text else []


def members(cls):
    """Methods with their parameters, and attributes with None."""
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    found = {}
    for name in sorted({*dir(cls), *fields}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            found[f"{cls.__name__}.{name}"] = (
                parameters(member) if inspect.isfunction(member) else None
            )
    return found


def returned_class(name):
    modules = [m for key, m in sys.modules.items() if key.startswith("bayesspec.")]
    (cls,) = {getattr(module, name) for module in modules if hasattr(module, name)}
    return cls


def public_names():
    found = {}
    for name in bs.__all__:
        thing = getattr(bs, name)
        constructed = callable(thing) and name not in ("Fit", "BayesspecWarning")
        found[name] = parameters(thing) if constructed else None
        if inspect.isclass(thing) and name != "BayesspecWarning":
            found |= members(thing)
    for name in RETURNED:
        found |= members(returned_class(name))
    return found


if __name__ == "__main__":
    lines = [f'  "{name}": {json.dumps(value)}' for name, value in public_names().items()]
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
