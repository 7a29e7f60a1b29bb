"""Pickle a task that a worker cannot import: a script's, a notebook's or a closure.

It takes along the globals that it uses. If one of them belongs to its process, as a connection
does, the slot makes its own by running the script up to its guard.
"""

from __future__ import annotations

import functools
import io
import logging
import marshal
import sys
from collections.abc import Mapping
from contextlib import suppress
from types import CodeType
from typing import Any

import cloudpickle

from dagrun import raised
from dagrun.errors import PipelineError
from dagrun.tasks import celery_tasks, randomness
from dagrun.tasks.definition import TaskDefinition, is_task
from dagrun.tasks.references import globals_read, is_function_of, reachable
from dagrun.tasks.scripts import Script
from dagrun.tasks.warning import warn

_CACHED_FUNCTION = type(functools.cache(len))


class _ProcessBound(Exception):
    """The value can be pickled, but its copy would not do what it does."""


def pickle_task(task: TaskDefinition) -> tuple[bytes, Script | None]:
    """Return the pickle, and the script if that must run before the pickle is loaded."""
    # The record classes go too, since annotations that are strings do not refer to them.
    parts = (task.function, task.hints, task.records)
    with suppress(Exception):
        return _StrictPickler.dumps(parts), None
    script = Script.running() if task.module == "__main__" else None
    with suppress(Exception):
        if script and script.set_later.isdisjoint(unsendable := _unsendable_globals(task)):
            return _ScriptPickler(unsendable).dumps_task(task), script
    try:
        return _Pickler.dumps(parts), None
    except Exception as error:
        raise PipelineError(
            f"task {task.name} cannot be sent to a worker: {raised.message(error)}. "
            + _advice(task, script)
        ) from None


def pickle_by_name(task: TaskDefinition, sent: Mapping[str, object]) -> bytes:
    """Pickle an imported script's task for a slot that runs the script, and sets these globals."""
    pickler = _NamingPickler(task.namespace, sent)
    held = (v for v in task.namespace.values() if is_task(v) and v._definition is task)
    pickler.dump((next(held, task.function), task.hints, task.records, sent))
    return pickler._file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)

    @classmethod
    def dumps(cls, value: object) -> bytes:
        (pickler := cls()).dump(value)
        return pickler._file.getvalue()

    def reducer_override(self, part: Any) -> Any:
        kind = type(part)
        # cloudpickle drops the name of the code's file, and with it a traceback's source lines.
        if kind is CodeType:
            return marshal.loads, (marshal.dumps(part),)
        # These two would go by name, and a slot has no such name.
        if kind is _CACHED_FUNCTION and _is_local(part):
            cache = _CallOnLoad(functools.lru_cache, *part.cache_parameters().values())
            return _CallOnLoad(cache, part.__wrapped__).__reduce__()
        if (celery_task := celery_tasks.define(part)) and celery_task.module == "__main__":
            raise TypeError(f"{celery_task.qualname} is a Celery task")
        if kind is logging.Logger and part.level:
            return logging.getLogger, (part.name,), part.level, None, None, kind.setLevel
        if kind is io.TextIOWrapper and "+" in getattr(part, "mode", ""):
            self._copy_file(part)
        return randomness.reduce(part) or super().reducer_override(part)

    def _copy_file(self, file: io.TextIOWrapper) -> None:
        warn(f"each slot gets a copy of {file.name}, so writes are lost. Open it inside the task.")


class _StrictPickler(_Pickler):
    def reducer_override(self, part: Any) -> Any:
        if issubclass(type(part), logging.Logger) and _has_own_handlers(part):
            raise _ProcessBound
        return super().reducer_override(part)

    def _copy_file(self, file: io.TextIOWrapper) -> None:
        raise _ProcessBound


class _ScriptPickler(_StrictPickler):
    """Its functions have the globals of the slot's own run of the script, and take none along."""

    def __init__(self, left_behind: Mapping[str, object] | None = None) -> None:
        super().__init__()
        self._main = sys.modules["__main__"]
        self._left_behind = left_behind or {}
        self._names = {id(value): name for name, value in self._left_behind.items()}
        self.globals_ref[id(vars(self._main))] = _CallOnLoad(vars, self._main)

    def dumps_task(self, task: TaskDefinition) -> bytes:
        """The globals that can be sent still are, since the guard may have set or changed them."""
        sent = {n: v for n, v in _globals_of(task).items() if n not in self._left_behind}
        self.dump((_as_named(task), task.hints, task.records, sent))
        return self._file.getvalue()

    def reducer_override(self, part: Any) -> Any:
        if name := self._names.get(id(part)):
            return getattr, (self._main, name)
        reduced = super().reducer_override(part)
        if is_function_of(part, "__main__"):
            _, slots = reduced[2]
            slots["__globals__"] = {}
        return reduced


class _NamingPickler(_Pickler):
    """Refers by name to what a script defines, and to an earlier version of that too."""

    def __init__(self, namespace: Mapping[str, Any], sent: Mapping[str, object]) -> None:
        super().__init__()
        self._names = {
            id(value): name
            for name, value in namespace.items()
            if name not in sent and _is_defined_in(namespace["__name__"], value)
        }

    def reducer_override(self, part: Any) -> Any:
        name = self._names.get(id(part))
        if _is_defined_in("__main__", part) and part.__qualname__ in self._names.values():
            name = part.__qualname__
        if name:
            return getattr, (sys.modules["__main__"], name)
        return super().reducer_override(part)


def _is_defined_in(module: str, value: Any) -> bool:
    if is_task(value):
        return value._definition.module == module and hasattr(value, "__qualname__")
    return callable(value) and hasattr(value, "__qualname__") and value.__module__ == module


class _CallOnLoad:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Any, *args: object) -> None:
        self._function, self._args = function, args

    def __call__(self) -> None:
        """Only a callable can stand first in a reduction."""

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, self._args


def _as_named(task: TaskDefinition) -> object:
    return task.attribute if task.is_attribute else task.function


def _globals_of(task: TaskDefinition) -> dict[str, object]:
    """The script's globals that the task uses, by name or through a default or a closure."""
    held = list(reachable(_as_named(task), "__main__"))
    ids, names = set(map(id, held)), globals_read(held, "__main__")
    return {
        name: value
        for name, value in task.namespace.items()
        if (name in names or id(value) in ids) and not name.startswith("__")
    }


def _unsendable_globals(task: TaskDefinition) -> dict[str, object]:
    used, unsendable = _globals_of(task), dict[str, object]()
    for name, value in used.items():  # in the script's order, so one may hold an earlier one
        try:
            _ScriptPickler(unsendable).dump(value)
        except Exception:
            unsendable[name] = value
    # Their classes stay behind with them, or `isinstance` would be false in the slot.
    classes = {id(c) for v in unsendable.values() for c in type(v).__mro__ if _is_local(c)}
    return unsendable | {name: value for name, value in used.items() if id(value) in classes}


def _advice(task: TaskDefinition, script: Script | None) -> str:
    names = list(_unsendable_globals(task)) if task.module == "__main__" else []
    if script:
        names = [name for name in names if name in script.set_later]
    if not names:
        return (
            "It uses a variable from outside that cannot be pickled; make that object inside the "
            "task."
        )
    if script:
        fix = "Assign it only once, above the `__main__` guard, so that each slot can make its own"
    elif task.file:
        fix = (
            'Start the run under `if __name__ == "__main__":`, so that each slot can make its own '
            "by running the lines above"
        )
    else:
        fix = "Move the task and that object to a module, which each slot can import"
    return f"It uses {names[0]!r}, which cannot be pickled. {fix}, or make it inside the task."


def _is_local(value: Any) -> bool:
    return getattr(value, "__module__", "") == "__main__" or "<" in getattr(
        value, "__qualname__", ""
    )


def _has_own_handlers(logger: logging.Logger) -> bool:
    """Whether its records go anywhere but to the root's console, which a step's log stands for."""
    if logger.parent is None:
        return any(type(handler) is not logging.StreamHandler for handler in logger.handlers)
    has_own = any(type(handler) is not logging.NullHandler for handler in logger.handlers)
    return has_own or _has_own_handlers(logger.parent)
