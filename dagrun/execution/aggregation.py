"""The operations of step lists: JSONPath, and what scatter-gather does to its results."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache, reduce
from typing import Any

from dagrun.errors import PermanentError
from dagrun.values import classes, encode

_SCALARS = frozenset({str, int, float, bool, type(None)})


def jsonpath(value: Any, path: str) -> Any:
    if path == "$":
        return value
    # The path is matched against a plain copy, and the matches are taken from the value itself.
    found = _compiled(path).find(_as_json(value))
    matches = [reduce(lambda whole, key: _opened(whole)[key], n.location, value) for n in found]
    return matches if len(matches) > 1 else next(iter(matches), None)


def flatten(items: object) -> list[Any]:
    nested = _listed(items, "flatten")
    return [leaf for item in nested for leaf in (item if type(item) in (list, tuple) else [item])]


def sort(items: object, path: str, descending: bool) -> list[Any]:
    """Sort by a field. Items that lack it go last, and numbers come before text."""
    keyed = [(_opened(jsonpath(item, path)), item) for item in _listed(items, "sort")]
    keyed = [(None if _is_nan(key) else key, item) for key, item in keyed]
    present = [pair for pair in keyed if pair[0] is not None]
    present.sort(key=lambda pair: _comparable(pair[0]), reverse=descending)
    return [item for _, item in present] + [item for key, item in keyed if key is None]


def dedupe(items: object, path: str) -> list[Any]:
    """Keep the first item with each value of a field, and every item that lacks the field."""
    kept: dict[object, Any] = {}
    for item in _listed(items, "dedupe"):
        key = jsonpath(item, path)
        kept.setdefault(object() if key is None else _identity(key), item)
    return list(kept.values())


def limit(items: object, count: int) -> list[Any]:
    return _listed(items, "limit")[:count]


def merge(items: object) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for item in _listed(items, "merge"):
        if not isinstance(item := _opened(item), dict):
            raise PermanentError(f"merge takes objects, and was given a {type(item).__name__}")
        merged |= item
    return merged


FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (jsonpath, flatten, sort, dedupe, limit, merge)
}


@lru_cache(maxsize=256)
def _compiled(path: str) -> Any:
    import jsonpath_rfc9535

    return jsonpath_rfc9535.compile(path)


def _as_json(value: Any) -> Any:
    """Let a path reach into the tuples and records that a tool returned."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value := _opened(value), dict):
        return {key: _as_json(item) for key, item in value.items()}
    return [_as_json(item) for item in value] if isinstance(value, list | tuple) else value


def _opened(value: Any) -> Any:
    return classes.fields_of(value) if classes.is_record(type(value)) else value


def _listed(items: object, op: str) -> list[Any]:
    if not isinstance(items, list | tuple):
        raise PermanentError(f"{op} takes a list, and was given a {type(items).__name__}")
    return list(items)


def _is_nan(key: object) -> bool:
    return isinstance(key, float | Decimal) and Decimal(key).is_nan()


def _comparable(key: Any) -> tuple[int, Any]:
    if isinstance(key, datetime) and key.tzinfo:
        key = key.astimezone(UTC)
    return (0, key) if isinstance(key, int | float | Decimal) else (1, str(key))


def _identity(key: Any) -> object:
    if isinstance(key, dict):
        return frozenset((name, _identity(value)) for name, value in key.items())
    if isinstance(key, list):
        return tuple(map(_identity, key))
    return key if type(key) in (int, float) else encode(key, allow_pickle=True)
