"""The types that travel as a simpler value, each under a code. Never reuse a code."""

from __future__ import annotations

import sys
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path, PosixPath, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

from dagrun.values import buffers, moments, pandas_scalars, zones
from dagrun.values.libraries import library_of, require


class Kind(NamedTuple):
    code: int
    simplify: Callable[[Any], Any]
    restore: Callable[[Any], Any]


DEQUE = Kind(21, lambda v: [list(v), v.maxlen], lambda v: deque(*v))

_BY_TYPE: dict[type, Kind] = {
    tuple: Kind(1, list, tuple),
    set: Kind(2, list, set),
    frozenset: Kind(3, list, frozenset),
    int: Kind(4, hex, lambda v: int(v, 16)),  # reached only past 64 bits
    date: Kind(5, date.isoformat, date.fromisoformat),
    datetime: Kind(6, moments.simplify, partial(moments.restore, datetime)),
    time: Kind(7, moments.simplify, partial(moments.restore, time)),
    timedelta: Kind(8, lambda v: [v.days, v.seconds, v.microseconds], lambda v: timedelta(*v)),
    Decimal: Kind(11, str, Decimal),
    UUID: Kind(12, str, UUID),
    PosixPath: Kind(13, str, Path),
    PurePosixPath: Kind(14, str, PurePosixPath),
    PureWindowsPath: Kind(15, str, PureWindowsPath),
    complex: Kind(16, lambda v: [v.real, v.imag], lambda v: complex(*v)),
    Fraction: Kind(17, lambda v: [v.numerator, v.denominator], lambda v: Fraction(*v)),
    range: Kind(18, lambda v: [v.start, v.stop, v.step], lambda v: range(*v)),
    Counter: Kind(19, dict, Counter),
    OrderedDict: Kind(20, dict, OrderedDict),
    deque: DEQUE,
}

# By library and class name, since the library may not be installed.
_BY_NAME: dict[tuple[str, str], Kind] = {
    ("pandas", "NAType"): Kind(30, lambda _: None, lambda _: require("pandas").NA),
    ("pandas", "NaTType"): Kind(31, lambda _: None, lambda _: require("pandas").NaT),
    ("pandas", "Timestamp"): Kind(
        32, pandas_scalars.simplify_timestamp, pandas_scalars.restore_timestamp
    ),
    ("pandas", "Timedelta"): Kind(33, lambda v: v.asm8, lambda v: require("pandas").Timedelta(v)),
    ("pandas", "Period"): Kind(
        34,
        lambda v: [v.ordinal, v.freq],
        lambda v: require("pandas").Period(ordinal=v[0], freq=v[1]),
    ),
    ("pandas", "Interval"): Kind(
        35, lambda v: [v.left, v.right, v.closed], lambda v: require("pandas").Interval(*v)
    ),
    ("pendulum", "Date"): Kind(
        40, lambda v: [v.year, v.month, v.day], lambda v: require("pendulum").Date(*v)
    ),
    ("pendulum", "DateTime"): Kind(
        41,
        moments.simplify,
        lambda v: moments.copy_as(require("pendulum").DateTime, moments.restore(datetime, v)),
    ),
    ("pendulum", "Time"): Kind(
        42,
        moments.simplify,
        lambda v: moments.copy_as(require("pendulum").Time, moments.restore(time, v)),
    ),
    # Adding 24 hours is not adding a day, so the units that it was made with are kept.
    ("pendulum", "Duration"): Kind(
        43, lambda v: v._signature, lambda v: require("pendulum").Duration(**v)
    ),
    ("pendulum", "Interval"): Kind(
        44, lambda v: v._getstate(), lambda v: require("pendulum").Interval(*v)
    ),
}

# These serve whole families of classes, or only some instances of one.
_OFFSET_ZONE = Kind(9, lambda v: v.utcoffset(None), timezone)
_KEYED_ZONE = Kind(10, lambda v: v.key, ZoneInfo)
_OTHER_ZONE = Kind(22, zones.describe, zones.restore)
_NUMPY_DTYPE = Kind(23, buffers.describe_dtype, buffers.restore_dtype)
_PANDAS_OFFSET = Kind(36, pandas_scalars.simplify_offset, pandas_scalars.restore_offset)
_PANDAS_DTYPE = Kind(37, pandas_scalars.simplify_dtype, lambda v: v.dtype)

RESTORERS = {
    kind.code: kind.restore
    for kind in (
        *_BY_TYPE.values(),
        *_BY_NAME.values(),
        *(_OFFSET_ZONE, _KEYED_ZONE, _OTHER_ZONE, _NUMPY_DTYPE, _PANDAS_OFFSET, _PANDAS_DTYPE),
    )
}


def kind_of(value: object) -> Kind | None:
    if kind := _BY_TYPE.get(type(value)):
        return kind
    if isinstance(value, tzinfo):
        if zones.is_standard(value):
            return _OFFSET_ZONE if isinstance(value, timezone) else _KEYED_ZONE
        return _OTHER_ZONE if zones.describe(value) else None
    library = library_of(value)
    if library == "numpy" and isinstance(value, sys.modules["numpy"].dtype):
        return _NUMPY_DTYPE if buffers.describe_dtype(value) else None
    if library == "pandas":
        pandas = sys.modules["pandas"]
        if isinstance(value, pandas.offsets.BaseOffset):
            return _PANDAS_OFFSET
        if isinstance(value, pandas.api.extensions.ExtensionDtype):
            return None if pandas_scalars.simplify_dtype(value) is None else _PANDAS_DTYPE
    return _BY_NAME.get((library, type(value).__name__))
