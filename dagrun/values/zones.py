"""Any library's time zone as plain data, and back."""

from __future__ import annotations

import os
from datetime import timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from dagrun.errors import EncodingError
from dagrun.values.libraries import NEWER, library_of, require

# A sort of zone, and what it is made from. The sorts' names are a stored format.
Description = list[Any]

_LOCAL_FILE = "/etc/localtime"


def is_standard(zone: tzinfo | None) -> bool:
    """Whether this is an offset with no name, or a zone that `zoneinfo` finds by its key."""
    if type(zone) is timezone:
        return len(zone.__getinitargs__()) == 1  # type: ignore[attr-defined]
    return type(zone) is ZoneInfo and _is_in_database(zone.key)


def describe(zone: Any) -> Description | None:
    """None for a zone whose rules only its own code or file has, such as a user's class."""
    match library_of(zone), type(zone).__name__:
        case "datetime", "timezone":
            return ["offset", zone.utcoffset(None), zone.tzname(None)]
        case "pytz", "_FixedOffset":
            return ["pytz.offset", zone._minutes]
        case "pytz", _ if hasattr(zone, "_tzinfos"):  # one of the offsets that a zone has had
            return ["pytz", zone.zone, (zone._utcoffset, zone._dst, zone._tzname)]
        case "pytz", _ if getattr(zone, "zone", None):
            return ["pytz", zone.zone, None]
        case "dateutil", _:
            return _describe_dateutil(zone)
        case "pendulum", "FixedTimezone":
            return ["pendulum.offset", zone.offset, zone.name]
        case "pydantic_core", "TzInfo":
            return ["pydantic", int(zone.utcoffset(None).total_seconds())]
        case library, _ if isinstance(zone, ZoneInfo) and _is_in_database(zone.key):
            return ["pendulum" if library == "pendulum" else "zoneinfo", zone.key]
    return None


def restore(description: Description) -> Any:
    match description:
        case ["offset", offset, name]:
            return timezone(offset, name)
        case ["zoneinfo", key]:
            return ZoneInfo(key)
        case ["pytz", key, state]:
            zone = require("pytz").timezone(key)
            return zone._tzinfos[state] if state else zone
        case ["pytz.offset", minutes]:
            return require("pytz").FixedOffset(minutes)
        case ["pendulum", key]:
            return require("pendulum").timezone(key)
        case ["pendulum.offset", seconds, name]:
            return require("pendulum").FixedTimezone(seconds, name)
        case ["pydantic", seconds]:
            return require("pydantic_core").TzInfo(seconds)
        case ["dateutil.local", key] if key == _local_key():
            return require("dateutil.tz").tzlocal()
        case ["dateutil" | "dateutil.local", key]:
            is_path = os.path.isabs(key.removeprefix(":")) or ".." in key
            if is_path or (zone := require("dateutil.tz").gettz(key)) is None:
                raise EncodingError(f"the time zone {key!r} is not known here.")
            return zone
        case ["dateutil.utc"]:
            return require("dateutil.tz").tzutc()
        case ["dateutil.offset", offset, name]:
            return require("dateutil.tz").tzoffset(name, offset)
        case ["dateutil.text", text, is_posix]:
            return require("dateutil.tz").tzstr(text, is_posix)
        case ["dateutil.range", names_and_offsets, changes]:
            return require("dateutil.tz").tzrange(*names_and_offsets, *map(_change, changes))
    raise EncodingError(NEWER)


def restore_with_zoneinfo(description: Description) -> ZoneInfo | None:
    """The same rules, for a reader that lacks the zone's own library."""
    match description:
        case ["pytz" | "pendulum" | "dateutil" | "dateutil.local", key, *_] if _is_in_database(key):
            return ZoneInfo(key)
    return None


def _describe_dateutil(zone: Any) -> Description | None:
    match type(zone).__name__:
        case "tzutc":
            return ["dateutil.utc"]
        case "tzoffset":
            return ["dateutil.offset", zone.utcoffset(None), zone.tzname(None)]
        case "tzfile" if _is_in_database(key := _key_of(zone._filename)):
            return ["dateutil", key]
        case "tzlocal":  # the reader's local zone may be another
            return ["dateutil.local", _local_key()]
        case "tzstr":
            return ["dateutil.text", zone._s, zone != type(zone)(zone._s)]
        case "tzrange":
            names_and_offsets = [zone._std_abbr, zone._std_offset, zone._dst_abbr, zone._dst_offset]
            changes = [_describe_change(change) for change in (zone._start_delta, zone._end_delta)]
            return ["dateutil.range", names_and_offsets, changes]
    return None


def _describe_change(change: Any) -> list[Any] | None:
    """When in the year the clocks change, which dateutil has as a `relativedelta`."""
    if change is None:
        return None
    fields = {name: value for name, value in vars(change).items() if not name.startswith("_")}
    day = fields.pop("weekday")
    return [fields, day and [day.weekday, day.n]]


def _change(description: list[Any] | None) -> Any:
    if description is None:
        return None
    module, (fields, day) = require("dateutil.relativedelta"), description
    return module.relativedelta(**fields, weekday=day and module.weekday(*day))


def _local_key() -> str:
    return _key_of(os.environ.get("TZ", _LOCAL_FILE).removeprefix(":"))


def _key_of(file: str) -> str:
    """The name of the zone in a file such as /usr/share/zoneinfo/Asia/Tokyo, or a link to one."""
    if os.path.isabs(file) and "/zoneinfo/" not in file:
        file = os.path.realpath(file)
    return file.rpartition("/zoneinfo/")[2]


def _is_in_database(key: str | None) -> bool:
    try:
        return key is not None and ZoneInfo(key) is not None
    except (LookupError, OSError, ValueError):
        return False
