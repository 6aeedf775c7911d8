"""The checks of a constructor that was asked for a published likelihood."""

from collections.abc import Mapping
from typing import Any

from bayesspec.runtime.messages import require_positive


def refuse(options: Mapping[str, Any]) -> None:
    """`options` says, of each that the published form cannot honour, whether it was asked for."""
    for option, asked in options.items():
        if asked:
            raise ValueError(
                f"The published model has no {option}. Leave it out, or use the default likelihood."
            )


def fixed_bandwidth(priors: Any) -> float | None:
    """For a kernel estimate, whose `priors` may fix its bandwidth and nothing else."""
    if priors is not None and (not isinstance(priors, Mapping) or set(priors) - {"bandwidth"}):
        raise ValueError(
            "The published likelihood's priors can only fix the bandwidth, as in "
            'priors={"bandwidth": 0.3}.'
        )
    if not priors:
        return None
    require_positive("bandwidth", priors["bandwidth"])
    return float(priors["bandwidth"])
