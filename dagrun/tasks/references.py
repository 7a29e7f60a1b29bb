"""What a function holds on to: its closure, its defaults, and the globals that it uses."""

from __future__ import annotations

import dis
import gc
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

_ATOMS = frozenset({str, bytes, int, float, bool, type(None)})


def reachable(root: object, module: str) -> Iterator[Any]:
    """Everything that `root` leads to, nearest first. Only `module`'s globals are followed."""
    seen, pending = {id(root)}, [root]
    for value in pending:
        yield value
        for part in _parts_of(value, module):
            if type(part) not in _ATOMS and id(part) not in seen:
                seen.add(id(part))
                pending.append(part)


def globals_read(values: Iterable[Any], module: str) -> dict[str, dict[str, Any]]:
    """The globals that a module's functions among these use, each with its namespace."""
    functions = (value for value in values if is_function_of(value, module))
    return {name: f.__globals__ for f in functions for name in globals_used(f.__code__)}


def globals_used(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from globals_used(constant)


def is_function_of(value: object, module: str) -> bool:
    return type(value) is FunctionType and value.__globals__.get("__name__") == module


def _parts_of(value: Any, module: str) -> Iterable[object]:
    kind = type(value)  # not `isinstance`, which would wake a lazy proxy
    if kind is FunctionType:
        names = globals_used(value.__code__) if is_function_of(value, module) else ()
        held = (value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value))
        return [*map(value.__globals__.get, names), *held]
    if issubclass(kind, type):
        return [*vars(value).values(), *value.__bases__] if value.__module__ == module else ()
    is_namespace = issubclass(kind, ModuleType) or (kind is dict and "__builtins__" in value)
    return () if is_namespace else gc.get_referents(value)
