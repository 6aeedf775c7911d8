"""What the name of a column says of it: that it is a longitude, or runs north."""

import re
from collections.abc import Sequence
from typing import Any

_LONGITUDE = {"lon", "long", "lng", "longitude"}
_LATITUDE = {"lat", "latitude"}
COMPASS = {"east", "easting", "north", "northing"}
_ACROSS = {"x", "east", "easting", "col", "column", "columns"}
_UP = {"y", "north", "northing", "row", "rows"}
# Names whose capitals have been lost, as `read_table` loses them.
_AFFIX = (
    "dec|decimal|dd|deg|degrees|gps|wgs|utm|geo|coord|pos|point|site|station|plot|well|sample|"
    "sampling|survey|event|obs|start|end|mid|centre|center|centroid|verbatim|m|km"
)
_COMPOUND = re.compile(
    rf"({_AFFIX})??(longitude|latitude|long|lon|lng|lat|easting|northing|x|y|date|time|year)"
    rf"({_AFFIX})?"
)


def name_words(name: Any) -> list[str]:
    """In lower case: "sampleDate", "sample_date" and "sampledate" have the same two."""
    words = [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))]
    parts = (match.groups() if (match := _COMPOUND.fullmatch(w)) else [w] for w in words)
    return [part for own in parts for part in own if part]


def named_kind(name: Any) -> str | None:
    """Which of "lon" and "lat" the name says that it is, if either."""
    words = set(name_words(name))
    return "lon" if words & _LONGITUDE else "lat" if words & _LATITUDE else None


def map_axes(names: Sequence[Any]) -> tuple[Any, ...]:
    """Of plane coordinates: those named like x and y, or else the first two."""
    if len(names) < 2:
        return ()
    named = {heading(name): name for name in reversed(names)}
    others = [name for name in names if name not in (named.get("lon"), named.get("lat"))]
    return tuple(named[kind] if kind in named else others.pop(0) for kind in ("lon", "lat"))


def heading(name: Any) -> str | None:
    """Which of "lon" and "lat" a coordinate that is known to be in degrees is named like."""
    words = set(name_words(name))
    words = words & COMPASS or words  # x_north runs north
    return named_kind(name) or ("lon" if words & _ACROSS else "lat" if words & _UP else None)
