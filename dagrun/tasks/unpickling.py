"""Load a pickled task, and stand in for the `__main__` module that it came from."""

from __future__ import annotations

import functools
import sys
from functools import cached_property
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

from dagrun.tasks.definition import TaskDefinition, is_task
from dagrun.tasks.references import reachable
from dagrun.tasks.scripts import Script
from dagrun.values import pickles

_PICKLED_BY_NAME = (FunctionType, type, type(functools.cache(len)))


class SentGlobals:
    """The values that one run's tasks bring to the globals of their script, which runs share."""

    _applied: SentGlobals | None = None

    def __init__(self) -> None:
        self._values: dict[str, object] = {}

    def add(self, values: dict[str, object], module: ModuleType) -> None:
        """A global that an earlier task brought is kept, with what its steps have done to it."""
        new = {name: value for name, value in values.items() if name not in self._values}
        self._values |= new
        vars(module).update(new)

    def apply(self, module: ModuleType) -> None:
        if SentGlobals._applied is not self:
            SentGlobals._applied = self
            vars(module).update(self._values)


class PickledTask:
    """`multiprocessing` pickles functions by name, so `select` makes `__main__` have the task's."""

    def __init__(
        self, key: str, data: bytes, script: Script | None, sent: SentGlobals | None = None
    ) -> None:
        self._key, self._data, self._script = key, data, script
        self._sent = sent or SentGlobals()
        self._module: ModuleType | None = None
        self._main = self._stand_in() if b"__main__" in data else None

    @cached_property
    def definition(self) -> TaskDefinition:
        try:
            self._module = self._script.module() if self._script else None
            function, hints, records, *sent = pickles.loads(self._data)
            if self._module:
                self._sent.add(sent[0], self._module)
        finally:
            self.select()
        if self._module and is_task(function):
            function = function._definition.function
        definition = TaskDefinition(function, self._key)
        definition.hints, definition.records = hints, records
        return definition

    def select(self) -> None:
        if self._module:
            self._sent.apply(self._module)
        if self._main and sys.modules["__main__"] is not self._main:
            from multiprocessing import current_process

            sys.modules["__main__"] = sys.modules["__mp_main__"] = self._main
            # A child's `Process` object inherits this, and a spawned one unpickles it before its
            # target. So the child has the same `__main__`, with no file to run.
            vars(current_process())["_config"]["dagrun_task"] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _selected, (self._key, self._data, self._script)

    def _stand_in(self) -> ModuleType:
        main = ModuleType("__main__")
        main.__spec__ = ModuleSpec("__main__", None)  # tells a spawned child to import nothing
        vars(main)["__getattr__"] = functools.cache(self._find)
        return main

    def _find(self, name: str) -> object:
        if not name.startswith("__"):
            function = self.definition.function
            found = vars(self._module).get(name) if self._module else None
            if found is not None and not is_task(found):
                return found
            for value in reachable(function, "__main__"):
                is_named = issubclass(type(value), _PICKLED_BY_NAME)
                if is_named and (value.__module__, value.__qualname__) == ("__main__", name):
                    return value
        raise AttributeError(f"the task that is running does not use the script's {name!r}")


def _selected(key: str, data: bytes, script: Script | None) -> PickledTask:
    (task := PickledTask(key, data, script)).select()
    return task
