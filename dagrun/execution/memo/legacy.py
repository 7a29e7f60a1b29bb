"""The keys that release 1.0.0 stored outputs under. They are read, and never written.

Such a key counts only if it covers all that a new one does. How it is made must not change.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

from dagrun.errors import EncodingError
from dagrun.execution.memo.fingerprint import Fingerprint
from dagrun.model.actions import task_name
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import encode


def command_key(argv: Sequence[str], env: Mapping[str, str], version: str | None) -> str:
    return _key([argv, version, env])


def call_key(
    task: TaskDefinition,
    args: list[Any],
    kwargs: dict[str, Any],
    env: Mapping[str, str],
    version: str | None,
    new: Fingerprint,
) -> str | None:
    """None if the old key could stand for other work too."""
    if new.has_constants or new.missing_imports:
        return None
    try:
        if version:
            code: str | bytes = version
            is_sound = _is_known_by_name(task.function)
        else:
            covered: list[int] = []
            code = hashlib.sha256(encode(_describe(task.function, covered))).digest()
            # What a constructor has done is in its object, which was covered.
            is_sound = all(id(f) in covered or f.__name__ == "__init__" for f in new.functions)
        recipe = [task_name(task.name), code, args, sorted(kwargs.items()), env]
        return _key(recipe) if is_sound else None
    except EncodingError:
        return None


def _key(recipe: object) -> str:
    return hashlib.sha256(encode(recipe, allow_pickle=True)).hexdigest()


def _is_known_by_name(function: Any) -> bool:
    """Whether it is a top-level function, under decorators that are bound to nothing else."""
    if inspect.isbuiltin(function):
        return inspect.ismodule(function.__self__)
    if not inspect.isfunction(function):
        return False
    if (inner := getattr(function, "__wrapped__", None)) is None:
        return "<" not in function.__code__.co_qualname
    held = inspect.getclosurevars(function).nonlocals.values()
    return all(value is inner or value is function for value in held) and _is_known_by_name(inner)


def _describe(value: Any, seen: list[int]) -> Any:
    if not callable(value) or isinstance(value, type):
        return encode(value, allow_pickle=True)
    if id(value) in seen:  # a function that calls itself
        return seen.index(id(value))
    seen.append(id(value))
    parts: list[Any]
    if inspect.isfunction(value):
        # The code itself and not the file, which may have changed since it was imported.
        parts = [_describe_code(value.__code__), value.__defaults__, value.__kwdefaults__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                parts.append(cell.cell_contents)
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif hasattr(value, "__wrapped__"):
        parts = [value.__wrapped__]
    else:
        parts = [encode(value, allow_pickle=True)]
        parts += filter(inspect.isfunction, [type(value).__call__])
    return [_describe(part, seen) for part in parts]


def _describe_code(code: CodeType) -> bytes:
    constants = [
        _describe_code(c) if inspect.iscode(c) else encode(c, allow_pickle=True)
        for c in code.co_consts
    ]
    return encode(
        [code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants]
    )
