"""Durations, as people write them: `500ms`, `1h30m`, or a number of seconds."""

from __future__ import annotations

import re
import reprlib
from datetime import timedelta

_MILLISECONDS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_NUMBER = r"(?:[0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)"
_PART = re.compile(rf"({_NUMBER}) *(ms|[dhms]) *")
_WITH_UNITS = re.compile(rf"(?:{_PART.pattern})+")
_LONGEST_SECONDS = 100 * 365 * 86_400


def parse_duration(value: object) -> float:
    """Return a duration in seconds, or raise a `ValueError` that says how to write one."""
    seconds = _seconds(value)
    if seconds is None or not 0 <= seconds <= _LONGEST_SECONDS:
        raise ValueError(
            f"{reprlib.repr(value)} is not a duration from zero to 100 years. "
            "Write 500ms, 30s, 5m, 2h, 7d, 1h30m or a number of seconds."
        )
    return float(seconds)


def format_duration(seconds: float) -> str:
    """Write a duration, to the millisecond, in the form that `parse_duration` reads."""
    left = round(seconds * 1000)
    if 0 < left < 1000:
        return f"{left}ms"
    parts = []
    for unit in "dhm":
        count, left = divmod(left, _MILLISECONDS[unit])
        if count:
            parts.append(f"{count}{unit}")
    if left or not parts:
        parts.append(f"{left / 1000:g}s")
    return "".join(parts)


def _seconds(value: object) -> float | None:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if not isinstance(value, str):
        return None
    if _WITH_UNITS.fullmatch(value.strip()):
        return sum(float(n) * _MILLISECONDS[unit] for n, unit in _PART.findall(value)) / 1000
    try:
        return float(value)
    except ValueError:
        return None
