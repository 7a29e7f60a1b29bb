"""Find the variables that a function's code uses, and what it does with each."""

from __future__ import annotations

import dis
from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, Literal, NamedTuple, TypeAlias

ANY_KEY = object()

_LOCAL_LOADS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_PADDING = frozenset({"EXTENDED_ARG", "NOP"})
_JUMPS = frozenset(dis.opname[code] for code in dis.hasjrel)


class Subscript(NamedTuple):
    key: object  # `ANY_KEY`, unless the code spells out a constant


class Import(NamedTuple):
    """The arguments of an `import` statement inside a function."""

    module: str
    level: int
    names: tuple[str, ...]


Access: TypeAlias = str | Subscript  # text is an attribute's name


class Use(NamedTuple):
    """`a.b[0] = 1` is a use of `a`, with the path `("b", Subscript(0))`, that assigns."""

    scope: Literal["global", "local"] | Import
    name: str
    path: tuple[Access, ...] = ()
    assigns: bool = False


class _Operation(NamedTuple):
    name: str
    argument: Any
    stack_effect: int


@lru_cache(maxsize=4096)
def uses_in(code: CodeType) -> tuple[Use, ...]:
    """Each distinct use, including those in nested functions, classes and comprehensions."""
    instructions = list(_instructions(code))
    found: list[Use] = []
    imported: dict[str, list[Use]] = {}  # by the local name that each is bound to
    for at, (name, argument, _) in enumerate(instructions):
        if name.startswith(_LOCAL_LOADS):
            found.append(Use("local", argument, *_accesses(instructions, at + 1)))
        elif name in _GLOBAL_LOADS:
            found.append(Use("global", argument, *_accesses(instructions, at + 1)))
        elif name in ("STORE_GLOBAL", "STORE_DEREF"):
            found.append(Use("global" if name == "STORE_GLOBAL" else "local", argument, (), True))
        elif name == "IMPORT_NAME":
            for store, use in _import_targets(instructions, at):
                if store.name in ("STORE_FAST", "STORE_DEREF"):
                    imported.setdefault(store.argument, []).append(use)
                else:  # other functions can use any part of it
                    found.append(use)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            found += [
                u for u in uses_in(inner) if u.scope != "local" or u.name in inner.co_freevars
            ]
    found += [
        target._replace(path=target.path + use.path, assigns=use.assigns)
        for use in found
        if use.scope == "local" and (use.path or not use.assigns)
        for target in imported.get(use.name, ())
    ]
    return tuple(dict.fromkeys(found))


def _instructions(code: CodeType) -> Iterator[_Operation]:
    for each in dis.get_instructions(code):
        if "_FAST" in each.opname and isinstance(each.argval, tuple):  # two in one, since 3.13
            verbs = [word for word in each.opname.split("_") if word in ("LOAD", "STORE")]
            for verb, name in zip(verbs, each.argval, strict=True):
                yield _Operation(f"{verb}_FAST", name, 1 if verb == "LOAD" else -1)
        elif each.opname not in _PADDING:
            yield _Operation(each.opname, each.argval, dis.stack_effect(each.opcode, each.arg))


def _accesses(code: Sequence[_Operation], at: int) -> tuple[tuple[Access, ...], bool]:
    """Follow the value on top of the stack. Return its path, and whether that is assigned to."""
    path: list[Access] = []
    while True:
        name, argument, _ = code[at]
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            if argument in ("setdefault", "pop") and _is_given_a_name(code, at + 1):
                return tuple(path), False  # settings are used so, and must stay in the key
            path.append(argument)
        elif name in ("STORE_ATTR", "DELETE_ATTR"):
            return (*path, argument), True
        elif (name, argument) == ("COPY", 1) and code[at + 1].name == "LOAD_ATTR":  # a.b += 1
            return (*path, code[at + 1].argument), True
        elif (end := _end_of_key(code, at)) is not None:
            path.append(Subscript(argument if (name, end) == ("LOAD_CONST", at + 1) else ANY_KEY))
            if code[at := end].name != "BINARY_SUBSCR":
                return tuple(path), True
        else:
            return tuple(path), False
        at += 1


def _is_given_a_name(code: Sequence[_Operation], at: int) -> bool:
    """Whether a call's arguments, which start here, are constant text and at most one more."""
    first, *rest = code[at : at + 3]
    is_text = first.name == "LOAD_CONST" and isinstance(first.argument, str)
    return is_text and any(each.name in ("PRECALL", "CALL") for each in rest)


def _end_of_key(code: Sequence[_Operation], start: int) -> int | None:
    """If the value on top of the stack is subscripted, the index of that instruction."""
    above = 0  # how many values lie on top of it
    for at in range(start, len(code) - 1):
        name, argument, stack_effect = code[at]
        is_augmented = (name, argument) == ("COPY", 2) and code[at + 1] == code[at]  # a[b] += 1
        if above == 1 and (name.endswith("_SUBSCR") or is_augmented):
            return at
        if (above := above + stack_effect) <= 0 or name in _JUMPS:
            break
    return None


def _import_targets(code: Sequence[_Operation], at: int) -> Iterator[tuple[_Operation, Use]]:
    """Each instruction that stores a part of this import, with the path to that part."""
    level, names, module = (instruction.argument for instruction in code[at - 2 : at + 1])
    statement = Import(module, level, names or ())
    path: tuple[Access, ...] = ()
    remaining = len(statement.names) or 1
    while remaining:
        instruction = code[at := at + 1]
        if instruction.name == "IMPORT_FROM":
            path += (instruction.argument,)
        elif instruction.name.startswith("STORE_"):
            yield instruction, Use(statement, module, path)
            path, remaining = (), remaining - 1
