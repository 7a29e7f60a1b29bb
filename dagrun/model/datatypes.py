"""The types of parameters and variables, and how a value or a piece of text becomes one."""

from __future__ import annotations

import json
import math
import re
import reprlib
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date, datetime, time
from decimal import Decimal, InvalidOperation
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Any, Literal, TypeAlias, get_args
from uuid import UUID

from dagrun import limits

DataType: TypeAlias = Literal["string", "int", "float", "bool", "date", "datetime", "list", "dict"]
DATA_TYPES: tuple[DataType, ...] = get_args(DataType)

_BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "on", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "off", "0"), False
)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATE_WORD = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_CLOCK = re.compile(
    r"[T ]([0-9]{1,2})(:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?([AP]M)? ?(Z|UTC|[+-][0-9:]{2,5})?$"
)
_DATE_FIX = "Write it as YYYY-MM-DD."


def coerce(value: object, type: DataType | None) -> Any:
    """Return `value` as the given type, or raise a `ValueError` with the cause and the fix."""
    return value if type is None else _CONVERTERS[type](value)


def _refusal(value: object, cause: str) -> ValueError:
    return ValueError(f"{'null' if value is None else reprlib.repr(value)} {cause}")


def _tidy(text: str) -> str:
    """Undo what word processors and other keyboards do to digits, spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()


def _to_string(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, PathLike):
        return str(fspath(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Real | Decimal | UUID):
        return str(value)
    raise _refusal(value, "is not a string. Give text, in quotes if need be.")


def _to_bool(value: object) -> bool:
    if isinstance(value, str | int):
        known = _BOOLEANS.get(str(value).strip().lower())
        if known is not None:
            return known
    raise _refusal(value, "is not a bool. Write true or false.")


def _number(value: object, expected: str) -> Decimal:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return Decimal(int(value))
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return value if isinstance(value, Decimal) else Decimal(float(value))
    if isinstance(value, str):
        text = _tidy(value)
        if re.fullmatch(r"[-+]?[0-9][0-9. ']*,[0-9,.]*", text):
            raise _refusal(
                value,
                "is ambiguous: a comma can mark thousands or decimals. "
                "Leave out thousands marks, and use a point for decimals.",
            )
        try:
            return Decimal(int(text, 0) if re.match(r"0[xob]", text) else text)
        except (InvalidOperation, ValueError):
            pass
    raise _refusal(value, f"is not {expected}")


def _to_int(value: object) -> int:
    if type(value) is int:
        return value
    expected = "an int. Write a whole number, such as 42."
    number = _number(value, expected)
    if not number.is_finite() or number.adjusted() >= limits.NUMBER_DIGITS:
        raise _refusal(value, f"is not {expected}")
    if number != number.to_integral_value():
        raise _refusal(value, f"is not {expected}")
    if isinstance(value, str) and re.fullmatch(r"[-+]?[1-9][0-9]{0,2}\.000", value.strip()):
        raise _refusal(value, "is ambiguous: a point can mark thousands. Write digits only.")
    return int(number)


def _to_float(value: object) -> float:
    number = _number(value, "a float. Write a number, such as 2.5.")
    if number.is_nan():
        return math.nan
    if number.is_finite() and math.isinf(float(number)):
        raise _refusal(value, "is too large for a float.")
    return float(number)


def _to_date(value: object) -> date:
    if isinstance(value, date) and not isinstance(value, datetime):
        return value
    moment = _moment(value, f"a date. {_DATE_FIX}")
    if moment.time() != time():
        raise _refusal(value, f"has a time of day, and a date has none. {_DATE_FIX}")
    return moment.date()


def _to_datetime(value: object) -> datetime:
    return _moment(value, "a datetime. Write it as YYYY-MM-DDThh:mm:ss, with Z or +hh:mm if zoned.")


def _moment(value: object, expected: str) -> datetime:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    if not isinstance(value, str):
        raise _refusal(value, f"is not {expected}")
    text = _tidy(value).upper()
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    clock = _CLOCK.search(text)
    days = _possible_days(text[: clock.start()] if clock else text)
    if len(days) > 1:
        readings = " or ".join(map(str, sorted(days)))
        raise _refusal(value, f"is ambiguous: it could be {readings}. {_DATE_FIX}")
    try:
        return datetime.combine(days.pop(), _time_of_day(*clock.groups()) if clock else time())
    except (KeyError, ValueError):
        raise _refusal(value, f"is not {expected}") from None


def _time_of_day(hour: str, rest: str, half: str | None, zone: str | None) -> time:
    hours = int(hour)
    if half and hours <= 12:
        hours = hours % 12 + (12 if half == "PM" else 0)
    return time.fromisoformat(f"{hours:02}{rest}{'Z' if zone == 'UTC' else zone or ''}")


def _possible_days(text: str) -> set[date]:
    """Every date that the text could mean. The year must have four digits."""
    words = [number or name for number, name in _DATE_WORD.findall(text.lower())]
    if len(words) != 3 or ":" in text:
        return set()
    first, second, third = words
    if len(first) == 4 and first.isdigit():
        readings = [(first, second, third)]
    elif len(third) == 4:
        readings = [(third, first, second), (third, second, first)]
    else:
        return set()
    return {day for reading in readings if (day := _day(*reading))}


def _day(year: str, month: str, day: str) -> date | None:
    named = (n for n, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month))
    try:
        return date(int(year), next(named, 0) or int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _from_json(value: object) -> object:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return None


def _to_list(value: object) -> list[Any]:
    if isinstance(parsed := _from_json(value), list | tuple):
        return list(parsed)
    raise _refusal(value, 'is not a list. Write it as JSON, such as ["a", "b"].')


def _to_dict(value: object) -> dict[Any, Any]:
    if isinstance(parsed := _from_json(value), Mapping):
        return dict(parsed)
    raise _refusal(value, 'is not a dict. Write it as JSON, such as {"a": 1}.')


_CONVERTERS: dict[DataType, Callable[[object], Any]] = {
    "string": _to_string,
    "int": _to_int,
    "float": _to_float,
    "bool": _to_bool,
    "date": _to_date,
    "datetime": _to_datetime,
    "list": _to_list,
    "dict": _to_dict,
}
