"""Tell apart the closures, partials and lambdas that share a task's name."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from decimal import Decimal
from enum import Enum
from itertools import islice
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any
from uuid import UUID

_SCALARS = (int, float, date, Decimal, Enum, PurePath, UUID)
_DEPTH, _MEMBERS, _CHARACTERS = 4, 16, 200


def closure_digest(function: Callable[..., Any]) -> str:
    """A digest of the values that are bound into a callable, the same in every process.

    It looks only at the start of a large value, and so is a hint and no proof.
    """
    try:
        return f"{zlib.crc32(ascii(_outline(function, _DEPTH)).encode()):08x}"
    except Exception:  # a class of the user's may refuse any of this
        return ""


def _outline(value: Any, depth: int) -> object:
    kind = type(value)  # `isinstance` would wake a lazy proxy
    if kind in (str, bytes):
        return value[:_CHARACTERS]
    if issubclass(kind, _SCALARS):
        return hex(value) if kind is int else value  # a huge int has no decimal form
    parts = islice(_parts_of(value), _MEMBERS) if depth else ()
    return kind.__name__, [_outline(part, depth - 1) for part in parts]


def _parts_of(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return value
    if kind is dict:
        return value.values()
    if kind is functools.partial:
        return value.func, *value.args, *value.keywords.values()
    if kind is MethodType:
        return (value.__self__,)
    if kind is not FunctionType:
        has_fields = kind.__dictoffset__ and not issubclass(kind, (type, ModuleType))
        return object.__getattribute__(value, "__dict__").values() if has_fields else ()
    parts: list[object] = [value.__defaults__, value.__kwdefaults__]
    if value.__name__ == "<lambda>":  # it has nothing but its code to be known by
        parts += [value.__code__.co_code, value.__code__.co_consts, value.__code__.co_names]
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            parts.append(cell.cell_contents)
    return parts
