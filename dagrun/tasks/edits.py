"""Warn of a Dag that holds a task's old code, as after a notebook's cell is edited and run."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from types import CodeType, FunctionType
from typing import Any

from dagrun.tasks.definition import TaskDefinition, latest
from dagrun.tasks.warning import warn

_LITERALS = (str, bytes, int, float, tuple, list, dict, type(None))


def warn_if_edited(dag: str, tasks: Iterable[TaskDefinition]) -> None:
    for task in tasks:
        if _is_redefined(task):
            warn(
                f"Dag {dag!r} holds the old code of task {task.name}, which has been defined again "
                "since it was added. Build the Dag again to run the new code."
            )
        elif task.source and task.source.has_changed():
            warn(
                f"Dag {dag!r} holds the old code of task {task.name}: {task.source.file} has been "
                "edited since it was imported. Reload the module, and build the Dag again."
            )


def _is_redefined(task: TaskDefinition) -> bool:
    if task.is_closure:
        return False
    held = task.wraps._definition if task.wraps else task
    if held.is_declared and (new := latest(held)) is not held:
        is_one_statement = _code_of(held.function) is _code_of(new.function)
        return _differ(held.function, new.function) or (
            held.options != new.options and not is_one_statement
        )
    return not held.is_attribute and _differ(held.function, held.attribute)


def _differ(old: Any, new: Any) -> bool:
    """A cell that is run again unchanged does not count, nor does a loop or a factory."""
    old, new = inspect.unwrap(old), inspect.unwrap(new)
    if not (type(old) is type(new) is FunctionType) or old.__code__ is new.__code__:
        return False
    return old.__qualname__ == new.__qualname__ and _meaning(old) != _meaning(new)


def _code_of(function: Any) -> object:
    return getattr(inspect.unwrap(function), "__code__", None)


def _meaning(function: FunctionType) -> object:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    literals = [repr(value) for value in defaults if isinstance(value, _LITERALS)]
    return _without_positions(function.__code__), literals


def _without_positions(code: CodeType) -> CodeType:
    """Code objects compare by all else that they hold, and not by their file."""
    constants = [_without_positions(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=tuple(constants))
