"""Tell apart the closures, partials and lambdas that share a task's name."""

from __future__ import annotations

import functools
import inspect
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from decimal import Decimal
from enum import Enum
from itertools import islice
from pathlib import PurePath
from typing import Any
from uuid import UUID

_SCALARS = (int, float, date, Decimal, Enum, PurePath, UUID)
_DEPTH, _MEMBERS, _CHARACTERS = 4, 16, 200


def closure_digest(function: Callable[..., Any]) -> str:
    """A digest of the values that are bound into a callable, the same in every process.

    It looks only at the start of a large value, and so is a hint and no proof.
    """
    return f"{zlib.crc32(ascii(_outline(function, _DEPTH)).encode()):08x}"


def _outline(value: Any, depth: int) -> object:
    if isinstance(value, str | bytes):
        return value[:_CHARACTERS]
    if isinstance(value, _SCALARS):
        return hex(value) if type(value) is int else value  # a huge int has no decimal form
    parts = islice(_parts_of(value), _MEMBERS) if depth else ()
    return type(value).__name__, [_outline(part, depth - 1) for part in parts]


def _parts_of(value: Any) -> Any:
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return value.values()
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if inspect.ismethod(value):
        return (value.__self__,)
    if not inspect.isfunction(value):
        is_instance = not (inspect.ismodule(value) or inspect.isclass(value))
        return vars(value).values() if is_instance and type(value).__dictoffset__ else ()
    parts: list[object] = [value.__defaults__, value.__kwdefaults__]
    if value.__name__ == "<lambda>":  # it has nothing but its code to be known by
        parts += [value.__code__.co_code, value.__code__.co_consts, value.__code__.co_names]
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            parts.append(cell.cell_contents)
    return parts
