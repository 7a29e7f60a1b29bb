"""Read an exception that a user's code has raised. Nothing here raises in turn.

Its class may override anything, `__bool__`, `__class__` and `__getattr__` included. So it is never
tested for truth or compared, and what Python itself keeps in it is read past the class.
"""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import suppress
from textwrap import indent
from typing import Any, TypeGuard, TypeVar

E = TypeVar("E", bound=BaseException)

_MOST_SHOWN = 20  # of the exceptions in a chain or a group
_DEEPEST_GROUP = 2
_CAUSE = "\nThe above exception was the direct cause of the following exception:\n\n"
_CONTEXT = "\nDuring handling of the above exception, another exception occurred:\n\n"


def is_a(error: BaseException, kind: type[E]) -> TypeGuard[E]:
    return issubclass(type(error), kind)


def type_name(error: BaseException) -> str:
    return _plain(_field(type, "__name__", type(error)))


def message(error: BaseException) -> str:
    with suppress(BaseException):
        return _plain(str(error))
    with suppress(BaseException):
        return f"{_plain(BaseException.__str__(error))} (its __str__ failed)".lstrip()
    return "(its __str__ failed)"


def summary(error: BaseException) -> str:
    """Its type and message. For a group, those of the first exception in it."""
    first = leaves(error)[0]
    return f"{type_name(first)}: {message(first)}".removesuffix(": ")


def exit_code(error: BaseException) -> object:
    """What was given to `sys.exit`."""
    return _field(SystemExit, "code", error)


def leaves(error: BaseException) -> list[BaseException]:
    """The exceptions in a group and in its groups, in order. Any other is its own only leaf."""
    found, pending, seen = [], [error], set()
    while pending:
        if id(current := pending.pop()) in seen:
            continue
        seen.add(id(current))
        if is_a(current, BaseExceptionGroup):
            pending += reversed(_field(BaseExceptionGroup, "exceptions", current))
        else:
            found.append(current)
    return found


def frames(error: BaseException) -> list[traceback.FrameSummary]:
    with suppress(BaseException):  # a module's loader is asked for the source
        return list(traceback.extract_tb(_field(BaseException, "__traceback__", error)))
    return []


def report(error: BaseException, hidden: tuple[str, ...], depth: int = 0) -> str:
    """What Python would print, without the frames whose file starts with one of `hidden`."""
    chain, half = list(_chain(error))[::-1], _MOST_SHOWN // 2
    if (left_out := len(chain) - _MOST_SHOWN) > 0:
        gap = f"\n... {left_out:,} more exceptions in between ...\n\n"
        chain[half - 1 : -half] = [(chain[half - 1][0], gap)]
    return "".join(_section(link, hidden, depth) + joint for link, joint in chain)


def _chain(error: BaseException) -> Iterator[tuple[BaseException, str]]:
    """From the last exception to the first, each with the words that lead on from it."""
    link, joint, seen = error, "", set()
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        yield link, joint
        cause = _field(BaseException, "__cause__", link)
        if cause is not None or _field(BaseException, "__suppress_context__", link):
            link, joint = cause, _CAUSE
        else:
            link, joint = _field(BaseException, "__context__", link), _CONTEXT


def _section(error: BaseException, hidden: tuple[str, ...], depth: int) -> str:
    text = ""
    if shown := [frame for frame in frames(error) if not frame.filename.startswith(hidden)]:
        text = "Traceback (most recent call last):\n" + "".join(traceback.format_list(shown))
    text += _last_lines(error)
    if is_a(error, BaseExceptionGroup) and depth < _DEEPEST_GROUP:
        members = leaves(error)
        for number, member in enumerate(members[:_MOST_SHOWN], 1):
            text += f"  +---- {number} of {len(members):,}\n"
            text += indent(report(member, hidden, depth + 1), "  | ", lambda line: True)
    return text


def _last_lines(error: BaseException) -> str:
    """Python's own words add notes, the place of a syntax error and a guess at a misspelt name."""
    if not is_a(error, BaseExceptionGroup):  # it would visit every member
        with suppress(BaseException):
            trace = _field(BaseException, "__traceback__", error)
            described = traceback.TracebackException(
                type(error), error, trace, limit=0, compact=True
            )
            return "".join(described.format_exception_only())
    return f"{type_name(error)}: {message(error)}\n"


def _field(owner: type, name: str, instance: object) -> Any:
    return vars(owner)[name].__get__(instance)


def _plain(text: str) -> str:
    """It may be of a subclass, with methods of its own."""
    return str.__str__(text)
