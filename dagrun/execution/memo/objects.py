"""Take classes and objects apart, into what is the same in every process."""

from __future__ import annotations

import copyreg
import dataclasses
import enum
import io
import logging
import os
import string
import threading
import typing
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import tzinfo
from functools import cached_property
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from dagrun.execution.memo.users_code import is_a, static_member, wrapped_by
from dagrun.tasks.definition import BaseTask
from dagrun.values import classes

# Which one a task has makes no difference to its output.
_INERT = (
    *(type(threading.Lock()), type(threading.RLock()), threading.Semaphore, threading.Event),
    *(threading.Condition, logging.Logger, logging.LoggerAdapter),
)
_CLASS_MACHINERY = frozenset({"_abc_impl", "_is_protocol", "_field_defaults", "model_post_init"})
_NO_DEFAULT = type(dataclasses.MISSING)  # a pickle has a copy of the one instance
_PYDANTIC_FIELD = ("annotation", "default", "default_factory", "metadata", "alias")


def is_inert(value: object) -> bool:
    return is_a(value, _INERT) or type(value).__module__ == "asyncio.locks"


def is_value(value: object) -> bool:
    """Whether a library's object is data, as a date or an array is, and not a client or the like.

    Data compares by its contents, and the rest by identity.
    """
    if is_a(value, os._Environ | io.IOBase) or is_a(
        static_member(type(value), "__class__"), property
    ):
        return False  # the environment, or a proxy such as Django's settings
    has_equality = static_member(type(value), "__eq__") is not object.__eq__
    return has_equality or callable(value) or is_a(value, string.Template | tzinfo)


def reduced(value: Any) -> list[Any]:
    """What pickle would store: how to make the object, its state, and its items."""
    reduce: Any = copyreg.dispatch_table.get(type(value))
    parts = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(parts, str):
        return [parts, (), None]
    make, arguments, state, items, entries, *_ = list(parts) + [None] * 3
    return [make, arguments, state, list(items or ()), list(entries or ())]


def attributes(value: object) -> dict[str, Any]:
    try:
        return dict(object.__getattribute__(value, "__dict__"))
    except AttributeError:
        return {}


def is_cached_attribute(value: object, name: object) -> bool:
    return isinstance(name, str) and is_a(static_member(type(value), name), cached_property)


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """What a class's author wrote in it, by name. What Python and libraries add is left out."""
    own = dict(vars(cls))
    if issubclass(cls, enum.Enum):
        own = {name: member for name, member in own.items() if not _is_enum_machinery(cls, name)}
        yield "members", [(name, member.value) for name, member in cls.__members__.items()]
    for name, member in sorted(own.items()):
        if name in _CLASS_MACHINERY or is_a(member, MemberDescriptorType | GetSetDescriptorType):
            continue
        if _is_generated(member):
            yield name, ()
        elif (functions_in(member) or not name.startswith("__")) and not _is_repeat(cls, name):
            yield name, functions_in(member) or member
    for name, field in own.get("__dataclass_fields__", {}).items():
        defaults = (field.default, field.default_factory)
        yield f"field {name}", tuple(each for each in defaults if not is_a(each, _NO_DEFAULT))
    for name, field in own.get("__pydantic_fields__", {}).items():
        yield f"field {name}", [getattr(field, part) for part in _PYDANTIC_FIELD]


def records_named(hints: Iterable[Any]) -> Iterator[type]:
    """The record classes in annotations. Not their subclasses, which differ by process."""
    for hint in hints:
        yield from records_named(typing.get_args(hint))
        if isinstance(hint, type) and classes.is_record(hint):
            yield hint


def functions_in(member: Any) -> tuple[Any, ...]:
    """The functions behind a method or a property."""
    if is_a(member, staticmethod | classmethod):
        return (member.__func__,)
    if is_a(member, property):
        return tuple(filter(None, (member.fget, member.fset, member.fdel)))
    if is_a(member, cached_property):
        return (member.func,)
    return (member,) if is_a(member, FunctionType) or wrapped_by(member) else ()


def namespace_of(cls: type) -> dict[str, Any]:
    """The globals of a class's methods. A class that came in a pickle has no module to ask."""
    functions = (each for member in vars(cls).values() for each in functions_in(member))
    own = (
        function.__globals__
        for function in functions
        if is_a(function, FunctionType)
        and function.__code__.co_qualname.startswith(f"{cls.__qualname__}.")
    )
    return next(own, {})


def definitions_in(container: Any) -> list[Any]:
    """The top-level functions and classes in a registry. A cache seldom gains any."""
    if not is_a(container, dict | list):
        return []
    held = list(container.values() if is_a(container, dict) else container)
    definitions = (each for each in held if is_a(each, FunctionType | type | BaseTask))
    return [each for each in definitions if "<locals>" not in getattr(each, "__qualname__", "")]


def closure(function: FunctionType) -> Iterator[tuple[str, Any, Any]]:
    """The name, the cell and the value of each variable that a function closes over."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            yield name, cell, cell.cell_contents


def _is_repeat(cls: type, name: str) -> bool:
    """Whether a member only repeats an inherited one. A pickled class has lost those."""
    own, *inherited = (vars(each)[name] for each in cls.__mro__ if name in vars(each))
    return bool(inherited) and own is inherited[0]


def _is_generated(member: object) -> bool:
    """Whether `dataclass` wrote this method."""
    function = wrapped_by(member) or member
    return is_a(function, FunctionType) and "__create_fn__" in function.__code__.co_qualname  # type: ignore[union-attr]


def _is_enum_machinery(cls: type[enum.Enum], name: str) -> bool:
    is_reserved = name.startswith("_") and name.endswith("_") and not name.startswith("__")
    return name in cls.__members__ or name == "__new__" or (is_reserved and name != "_missing_")
