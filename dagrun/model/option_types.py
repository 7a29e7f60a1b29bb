"""The types that options' values have: how each is checked, and its JSON Schema."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from dagrun.errors import did_you_mean
from dagrun.model.datatypes import coerce
from dagrun.model.durations import parse_duration
from dagrun.model.expressions import Const, const

Schema: TypeAlias = dict[str, Any]

_LARGEST_NUMBER = 2**31 - 1


class OptionType(NamedTuple):
    """`parse` takes a value as its author gave it, and raises a `ValueError` that names the fix."""

    parse: Callable[[object], Any]
    schema: Schema


def whole_number(value: object, least: int) -> int:
    number: int = coerce(value, "int")
    if not least <= number <= _LARGEST_NUMBER:
        raise ValueError(f"give a whole number from {least:,} to {_LARGEST_NUMBER:,}.")
    return number


def one_of(*choices: str, **synonyms: str) -> OptionType:
    """One of some words. A synonym is stored as the choice that it stands for."""
    words = [*choices, *synonyms]

    def parse(value: object) -> str:
        if isinstance(value, str) and value in words:
            return synonyms.get(value, value)
        hint = did_you_mean(str(value), words)
        raise ValueError(f"{reprlib.repr(value)} is not one of {', '.join(words)}.{hint}")

    return OptionType(parse, {"enum": words})


def flag_or_duration(when_true: str) -> OptionType:
    """A duration, where true stands for the given one and false for zero."""

    def parse(value: object) -> float:
        try:
            return parse_duration(value)
        except ValueError:
            try:
                return parse_duration(when_true) if coerce(value, "bool") else 0.0
            except ValueError:
                shown = reprlib.repr(value)
                raise ValueError(f"{shown} is not true, false or a duration such as 12h.") from None

    return OptionType(parse, {"anyOf": [FLAG.schema, DURATION.schema]})


def _time_limit(value: object) -> float:
    if seconds := parse_duration(value):
        return seconds
    raise ValueError("it must be above zero. For no limit, leave it out.")


def _mapping(value: object) -> Const:
    if not isinstance(value, Mapping):
        raise ValueError(f"{reprlib.repr(value)} is not a mapping, such as {{'team': 'data'}}.")
    return const(dict(value))


def _label(value: object) -> str:
    text: str = coerce(value, "string")
    if not text.strip() or not text.isprintable():
        raise ValueError("give a name that is not empty and has no control characters.")
    return text


FLAG = OptionType(lambda value: coerce(value, "bool"), {"type": "boolean"})
COUNT = OptionType(lambda value: whole_number(value, 0), {"type": "integer", "minimum": 0})
SIZE = OptionType(lambda value: whole_number(value, 1), {"type": "integer", "minimum": 1})
INTEGER = OptionType(lambda value: whole_number(value, -_LARGEST_NUMBER), {"type": "integer"})
# A file's number or boolean is read as the text that was typed.
TEXT = OptionType(lambda value: coerce(value, "string"), {"type": ["string", "number", "boolean"]})
LABEL = OptionType(_label, TEXT.schema)
MAPPING = OptionType(_mapping, {"type": "object"})
DURATION = OptionType(
    parse_duration,
    {
        "anyOf": [
            {"type": "number", "minimum": 0},
            {"type": "string", "pattern": r"^([0-9.]+ *(ms|s|m|h|d) *)+$|^[0-9.]+$"},
        ]
    },
)
TIME_LIMIT = OptionType(_time_limit, DURATION.schema)
