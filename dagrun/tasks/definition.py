"""A function under a task name, and the tasks that this process has defined."""

from __future__ import annotations

import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import count
from typing import Any, TypeGuard

from dagrun.model.options import NO_OPTIONS, Options
from dagrun.tasks import sources, standard
from dagrun.values import classes

_defined: dict[tuple[str, str | None, str], TaskDefinition] = {}  # the latest last
_closures = count(1)


class TaskDefinition:
    """A function under a task name. All the variants that `options` makes share one."""

    def __init__(
        self, function: Callable[..., Any], name: str | None = None, options: Options = NO_OPTIONS
    ) -> None:
        self.function = function
        self.options = options  # the decorator's, for the files that name the task
        inner = function.func if isinstance(function, functools.partial) else function
        self.module: str = getattr(inner, "__module__", None) or "builtins"
        self.qualname: str = getattr(inner, "__qualname__", type(inner).__name__)
        self.stem = self.qualname.partition("[")[0].rpartition(".")[2].strip("<>")
        self.name = name or f"{classes.module_name(self.module)}.{self.stem}"
        # Closures of one function share a name but not their state, so a Dag tells them apart.
        self.is_closure = not name and not (
            inspect.isfunction(inspect.unwrap(function)) and "<" not in self.qualname
        )
        self.key = self.name
        if self.is_closure:
            self.key = standard.name_of(function) or f"{self.name}#{next(_closures)}"
        # The module may be imported again, or give way to a namesake. This stays the task's own.
        self.namespace: Mapping[str, Any] = getattr(sys.modules.get(self.module), "__dict__", {})
        self.source: sources.ImportedFile | None = None  # for a task in one of the user's files
        self.is_declared = False  # whether a decorator made it a task, and not just `dag.add`
        self.wraps: BaseTask | None = None  # the task, if the function is a decorator above it
        self._is_called_as_attribute = False  # not so after `task(f)`, which leaves `f` as it was

    def moved_to(self, module: str, qualname: str, namespace: Mapping[str, Any]) -> TaskDefinition:
        """Declare it as the task of a module's attribute, whatever the function says of itself."""
        self.module, self.qualname, self.namespace = module, qualname, namespace
        self.is_declared = self._is_called_as_attribute = True
        return self

    @property
    def file(self) -> str | None:
        return self.namespace.get("__file__")

    @property
    def attribute(self) -> object:
        """What its module now has under the function's name."""
        return self.namespace.get(self.qualname)

    @cached_property
    def signature(self) -> inspect.Signature | None:
        try:
            return inspect.signature(self.function)
        except ValueError:  # some built-ins have none
            return None

    @cached_property
    def hints(self) -> dict[str, Any]:
        """Resolved on first use, by which time postponed annotations can be."""
        function = inspect.unwrap(self.function)
        return classes.hints_of(function) if inspect.isroutine(function) else {}

    @cached_property
    def records(self) -> list[type]:
        """The record classes that its annotations mention."""
        return [cls for hint in self.hints.values() for cls in classes.records_in(hint)]

    @property
    def is_attribute(self) -> bool:
        """Whether its module's attribute is this very task."""
        if is_task(found := self.attribute):
            return found._definition is self
        return self._is_called_as_attribute and found is self.function

    @property
    def is_importable(self) -> bool:
        return self.module != "__main__" and self.is_attribute

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskDefinition, (self.function, self.name)


class BaseTask:
    """The part of a `dagrun.Task` that a worker needs."""

    _definition: TaskDefinition


def is_task(value: object) -> TypeGuard[BaseTask]:
    """Unlike `isinstance`, it does not take a proxy around a task for the task."""
    return issubclass(type(value), BaseTask)


def declare(definition: TaskDefinition) -> None:
    """Make it a task, which pipeline files can name unless it is a closure."""
    definition.is_declared = True
    module = definition.module
    if module != "__main__" and (file := sources.users_file_of(sys.modules.get(module))):
        definition.source = sources.source_of(module, file)
        if definition.source.has_changed() and _is_being_run(module):  # as `importlib.reload` does
            definition.source = sources.record(module, file)
    if not definition.is_closure:
        _defined.pop(place := _place_of(definition), None)
        _defined[place] = definition


def unregister(module: str, file: str | None = None) -> None:
    """Forget the tasks of a module, or only of the one with that name in this file."""
    for place, definition in list(_defined.items()):
        if definition.module == module and file in (None, definition.file):
            del _defined[place]


def declared() -> list[TaskDefinition]:
    return list(_defined.values())


def latest(definition: TaskDefinition) -> TaskDefinition:
    """The task that has since been declared in its place, or else the task itself."""
    return _defined.get(_place_of(definition), definition)


def _is_being_run(module: str) -> bool:
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return any(
        f.f_code.co_name == "<module>" and f.f_globals.get("__name__") == module for f in frames
    )


def _place_of(definition: TaskDefinition) -> tuple[str, str | None, str]:
    return definition.name, definition.file, definition.qualname
