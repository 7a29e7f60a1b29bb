"""Expressions: how a step's arguments, conditions and constants are written down.

A front end builds them from `Const`, `Ref` and `Apply`. The planner replaces every `Ref`, so a
worker sees only `Const`, `Stored` and `Apply`. Data is always inside a `Const` or a stored value,
and so is never read as an expression.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeAlias

from msgspec import Struct

from dagrun.values import decode, encode

Root: TypeAlias = Literal["param", "input", "steps", "var", "item"]


class Const(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """A value, held encoded so that nobody can change it."""

    data: bytes

    @property
    def value(self) -> Any:
        """The value itself. This unpickles, so only the process that made it may ask."""
        return decode(self.data, allow_pickle=True)


class Ref(Struct, frozen=True, array_like=True, tag=1, gc=False):
    """A reference as written: `${steps.orders}` is `Ref("steps", "orders")`.

    `input` and `item` have no name. A step's name may be a path into a nested pipeline.
    """

    root: Root
    name: str = ""


class Stored(Struct, frozen=True, array_like=True, tag=2, gc=False):
    """A value in the run's store: `key`, within the map instance that is `depth` maps deep."""

    key: str
    depth: int = 0


class Apply(Struct, frozen=True, array_like=True, tag=3, gc=False):
    """A built-in operation on other expressions.

    list, tuple (items...)        dict (key, value, key, value...)
    text (parts...)               the parts as text, joined
    get (value, key...)           a part of a value; a missing key is an error
    default (choices...)          the first in which no key, output or variable is missing
    jsonpath (value, path)        RFC 9535: no match is null, one its value, several a list
    env (name)                    read on the worker, and kept out of logs and errors
    cast (value, type, label)     the value as a parameter type; `label` names it in the error
    == != < <= > >= in "not in"   (left, right)
    and, or (operands...)         not (operand)       len (value)       exists (path)
    paths (folder, path or list)  a list of the paths, each relative one joined to the folder
    check (condition, message)    fails the step unless the condition holds
    log (message)                 writes the message to the step's log, and is the message
    successes (step refs...)      the outputs of those that succeeded; an error if none did
    flatten (list)                merge (list)        limit (list, count)
    sort (list, path, descending) dedupe (list, path)

    Any other name is a function that an extension provides.
    """

    op: str
    args: tuple[Expr, ...]


Expr: TypeAlias = Const | Ref | Stored | Apply


def const(value: object) -> Const:
    return Const(encode(value, allow_pickle=True))


def apply(op: str, *args: Expr) -> Apply:
    return Apply(op, args)


def dict_of(entries: Mapping[Any, Expr]) -> Apply:
    parts = (part for key, value in entries.items() for part in (const(key), value))
    return Apply("dict", tuple(parts))


def walk(expr: Expr) -> Iterator[Expr]:
    """Yield an expression and everything inside it, left to right."""
    pending = [expr]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Apply):
            pending.extend(reversed(part.args))


NULL = const(None)
