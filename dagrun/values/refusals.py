"""Say what in a value cannot be stored, where it is, and what to do about it."""

from __future__ import annotations

import reprlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from dagrun.values import classes
from dagrun.values.libraries import library_of

_DEEPEST_PLACE = 20
_PLAIN_BASES = {
    *("builtins.bytes", "builtins.float", "builtins.int", "builtins.list", "builtins.str"),
    *("builtins.frozenset", "builtins.set", "builtins.tuple", "datetime.date", "datetime.datetime"),
    *("numpy.ndarray", "pandas.DataFrame", "pandas.Series", "polars.DataFrame", "polars.Series"),
}


class Unstorable(Exception):
    """Raised inside the codec at the object that is in the way, with what the user can do."""

    def __init__(self, culprit: object, advice: str) -> None:
        self.type_name, self.advice = type_name(culprit), advice


def type_name(value: object) -> str:
    cls = type(value)
    return cls.__name__ if cls.__module__ == "builtins" else classes.name_of(cls)


def needs_pickle(value: object) -> Unstorable:
    fix = "Return plain data, a dataclass or a pydantic model"
    names = (
        f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(value).__mro__[1:]
    )
    if base := next((name for name in names if name in _PLAIN_BASES), None):
        fix = f"Convert it to a plain {base.removeprefix('builtins.')}"
    elif library_of(value) == "polars" and hasattr(value, "collect"):
        fix = "Call collect() on it"
    elif library_of(value) in ("numpy", "pyarrow") and hasattr(value, "__len__"):
        fix = "Convert it to a list"
    return Unstorable(value, f"{fix}, or start the workers with --allow-pickle.")


def place_in(value: object, is_stored: Callable[[object], bool]) -> str:
    """The way to the first part that cannot be stored, such as `['rows'][3].owner`."""
    place = ""
    for _ in range(_DEEPEST_PLACE):
        found = next((pair for pair in _parts_of(value) if not is_stored(pair[1])), None)
        if found is None:
            break
        place, value = place + found[0], found[1]
    return place


def _parts_of(value: Any) -> Iterator[tuple[str, object]]:
    if classes.is_record(type(value)):
        fields = classes.fields_of(value)
        named = fields.items() if isinstance(fields, dict) else [("value", fields)]
        yield from ((f".{name}", field) for name, field in named)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield ".keys()", key
            yield f"[{reprlib.repr(key)}]", item
    elif type(value) in (list, tuple, deque):
        yield from ((f"[{at}]", item) for at, item in enumerate(value))
    elif library_of(value) == "pandas":
        yield from _parts_of_pandas(value)
    elif (library_of(value), type(value).__name__) == ("polars", "DataFrame"):
        yield from ((f"[{column.name!r}]", column) for column in value)


def _parts_of_pandas(value: Any) -> Iterator[tuple[str, object]]:
    for attribute in ("index", "columns", "attrs", "name"):
        if hasattr(type(value), attribute):
            yield f".{attribute}", getattr(value, attribute)
    if type(value).__name__ == "DataFrame":
        yield from ((f"[{reprlib.repr(label)}]", column) for label, column in value.items())
    elif getattr(value, "dtype", None) == "object":
        selector = ".iloc" if hasattr(value, "iloc") else ""
        yield from ((f"{selector}[{at}]", cell) for at, cell in enumerate(value))
