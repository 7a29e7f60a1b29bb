"""What pandas has besides arrays: timestamps, offsets and dtypes."""

from __future__ import annotations

from datetime import datetime, timezone
from typing import Any

from dagrun.errors import EncodingError
from dagrun.values import moments, zones
from dagrun.values.libraries import NEWER, require


def simplify_timestamp(stamp: Any) -> list[Any]:
    """Return `[instant, zone, fold]`, with the zone as a datetime in it if it is not standard."""
    zone = stamp.tzinfo
    if not (zone is None or zones.is_standard(zone)):
        is_in_range = datetime.min.year <= stamp.year <= datetime.max.year
        zone = moments.copy_as(datetime, stamp) if is_in_range else timezone(stamp.utcoffset())
    return [stamp.asm8, zone, stamp.fold]


def restore_timestamp(parts: list[Any]) -> Any:
    instant, zone, fold = parts
    stamp = require("pandas").Timestamp(instant)
    if zone is None:
        return stamp.replace(fold=1) if fold else stamp
    return stamp.tz_localize("UTC").tz_convert(zone.tzinfo if isinstance(zone, datetime) else zone)


def simplify_offset(offset: Any) -> list[Any]:
    options = dict(sorted(offset.kwds.items()))  # their order differs between processes
    if calendar := options.get("calendar"):
        options["calendar"] = [calendar.weekmask, calendar.holidays]
    return [type(offset).__name__, offset.n, offset.normalize, options]


def restore_offset(parts: list[Any]) -> Any:
    name, count, normalize, options = parts
    offsets = require("pandas").offsets
    if name not in offsets.__all__:
        raise EncodingError(NEWER)
    if calendar := options.get("calendar"):
        options["calendar"] = require("numpy").busdaycalendar(*calendar)
    return getattr(offsets, name)(count, normalize, **options)


def simplify_dtype(dtype: Any) -> Any:
    """A dtype travels as an empty array of it. None if no array can have just this dtype."""
    try:
        array = require("pandas").array([], dtype)
    except (TypeError, ValueError):
        return None
    return array if repr(array.dtype) == repr(dtype) else None
