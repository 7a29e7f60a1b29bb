"""Datetimes and times. Whatever the zone, the wall time and the offset arrive the same."""

from __future__ import annotations

from datetime import datetime, time, timezone, tzinfo
from typing import Any, TypeVar

from dagrun.errors import EncodingError
from dagrun.values import zones

Moment = TypeVar("Moment", datetime, time)


def simplify(moment: datetime | time) -> list[Any]:
    """Return `[wall time, zone, fold]`.

    A zone that is not a standard one is given as its offset at this moment, which is all that
    release 1.0.0 reads. Its description follows, if there is more to say.
    """
    zone, cls = moment.tzinfo, datetime if isinstance(moment, datetime) else time
    plain = moment if type(moment) is cls else copy_as(cls, moment)
    wall = plain.replace(tzinfo=None).isoformat()
    if zone is None or zones.is_standard(zone):
        return [wall, zone, moment.fold]
    offset = moment.utcoffset()
    description = zones.describe(zone) or _named_offset(moment)
    fixed = None if offset is None else timezone(offset)
    return [wall, fixed, moment.fold, *filter(None, [description])]


def restore(cls: type[Moment], parts: list[Any]) -> Moment:
    wall, zone, fold, *description = parts
    moment = cls.fromisoformat(wall).replace(tzinfo=zone, fold=fold)
    if not description:
        return moment
    zoned = moment.replace(tzinfo=_nearest_zone(description[0]) or zone)
    # The rules here may be older or newer than the sender's. The instant matters more.
    return zoned if zoned.utcoffset() == moment.utcoffset() else moment


def copy_as(cls: Any, moment: datetime | time) -> Any:
    """Convert to or from a library's subclass, whose own methods might move the wall time."""
    day = (moment.year, moment.month, moment.day) if isinstance(moment, datetime) else ()
    clock = (moment.hour, moment.minute, moment.second, moment.microsecond)
    return cls(*day, *clock, tzinfo=moment.tzinfo, fold=moment.fold)


def _named_offset(moment: datetime | time) -> zones.Description | None:
    try:
        offset, name = moment.utcoffset(), moment.tzname()
    except NotImplementedError:
        return None
    if offset is None or name in (None, timezone(offset).tzname(None)):
        return None
    return zones.describe(timezone(offset, str(name)))


def _nearest_zone(description: zones.Description) -> tzinfo | None:
    try:
        zone: tzinfo = zones.restore(description)
    except (EncodingError, LookupError, TypeError, ValueError):
        return zones.restore_with_zoneinfo(description)
    return zone
