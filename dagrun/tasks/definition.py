"""A function under a task name, and the tasks that this process has defined."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import count
from types import ModuleType
from typing import Any

from dagrun.model.options import NO_OPTIONS, Options
from dagrun.values import classes

_defined: dict[str, TaskDefinition] = {}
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
        self.key = f"{self.name}#{next(_closures)}" if self.is_closure else self.name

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
    def is_importable(self) -> bool:
        """Whether importing its module gives this very task."""
        found = getattr(sys.modules.get(self.module), self.qualname, None)
        return self.module != "__main__" and getattr(found, "_definition", None) is self

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskDefinition, (self.function, self.name)


class BaseTask:
    """The part of a `dagrun.Task` that a worker needs."""

    _definition: TaskDefinition


def register(definition: TaskDefinition) -> None:
    """Let pipeline files name the task."""
    _defined[definition.name] = definition


def registered(preferring: Iterable[ModuleType] = ()) -> dict[str, TaskDefinition]:
    """Every task defined so far. Where bare names clash, a task in one of these modules wins."""
    found = (item for module in preferring for item in vars(module).values())
    own = {item._definition.name: item._definition for item in found if isinstance(item, BaseTask)}
    modules = {definition.module for definition in own.values()}
    hidden = {name.rpartition(".")[2] for name in own}
    return {
        name: definition
        for name, definition in _defined.items()
        if name.rpartition(".")[2] not in hidden or definition.module in modules
    } | own
