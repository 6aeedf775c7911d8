"""Time zones by name, so that any `tzinfo` can be saved with a fit."""

import datetime
import zoneinfo
from collections.abc import Iterator

_PROBES = 200
_YEAR = datetime.timedelta(days=366)


def zone_name(zone: datetime.tzinfo, about: datetime.datetime) -> str:
    """A name that pandas knows for a zone with the same clock in the year before `about`."""
    if isinstance(zone, zoneinfo.ZoneInfo) and zone.key:
        return zone.key
    if (offset := zone.utcoffset(None)) is not None:
        whole_minutes = offset.total_seconds() % 60 == 0
        return str(datetime.timezone(offset)) if whole_minutes else "UTC"
    instants = [about - _YEAR * k / _PROBES for k in range(_PROBES)]
    offsets = [instant.astimezone(zone).utcoffset() for instant in instants]
    for name in _known_names(zone):
        known = zoneinfo.ZoneInfo(name)
        if all(
            instant.astimezone(known).utcoffset() == offset
            for instant, offset in zip(instants, offsets, strict=True)
        ):
            return name
    return zone_name(datetime.timezone(offsets[0] or datetime.timedelta(0)), about)


def _known_names(zone: datetime.tzinfo) -> Iterator[str]:
    """First those that its repr holds, as pytz's and dateutil's do."""
    names, shown = sorted(zoneinfo.available_timezones()), repr(zone).replace("\\\\", "/")
    yield from sorted((name for name in names if f"{name}'" in shown), key=len, reverse=True)
    yield from names
