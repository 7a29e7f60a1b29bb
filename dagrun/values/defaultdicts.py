"""A `defaultdict` travels as a record, so a release that does not know it still reads a dict."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from typing import Any

NAME = "collections.defaultdict"
_FACTORIES: dict[str | None, Any] = {None: None} | {
    cls.__name__: cls
    for cls in (
        bool,
        int,
        float,
        complex,
        str,
        bytes,
        list,
        tuple,
        set,
        frozenset,
        dict,
        Counter,
        deque,
    )
}


def take_apart(value: object) -> list[Any] | None:
    """None for any other value, and for a factory that only pickle could send."""
    if type(value) is defaultdict:
        for name, factory in _FACTORIES.items():
            if value.default_factory is factory:
                return [NAME, dict(value), name]
    return None


def rebuild(items: dict[Any, Any], factory: str | None) -> defaultdict[Any, Any]:
    return defaultdict(_FACTORIES[factory], items)
