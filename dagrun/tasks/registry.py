"""The tasks that a worker was started with, or that an inline run has."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping, Sequence

from dagrun import extensions
from dagrun.errors import Refused, did_you_mean
from dagrun.model.actions import task_name
from dagrun.model.options import Options
from dagrun.tasks import modules
from dagrun.tasks.catalog import Catalog
from dagrun.tasks.definition import TaskDefinition, registered
from dagrun.values import classes


class TaskRegistry:
    """Finds a task by its full name or its bare one, or says why this process cannot run it."""

    def __init__(self, tasks: Mapping[str, TaskDefinition]) -> None:
        self._tasks = tasks
        self._catalog = Catalog(dict.fromkeys(self._tasks))
        for definition in self._tasks.values():
            classes.introduce(definition.records)

    @classmethod
    def including(cls, specs: Sequence[str]) -> TaskRegistry:
        included = [modules.include(spec) for spec in specs]
        return cls(registered() | registered(preferring=included))

    def names(self, *, with_extensions: bool) -> set[str]:
        return self._catalog.names() | set(extensions.tasks() if with_extensions else ())

    def options(self) -> dict[str, Options]:
        return {name: definition.options for name, definition in self._tasks.items()}

    def find(self, name: str, *, is_shipped: bool = False) -> TaskDefinition:
        if name in self._tasks:
            return self._tasks[name]
        if path := extensions.tasks().get(name):
            found: TaskDefinition = pkgutil.resolve_name(path)._definition
            return found
        try:
            return self._tasks[self._catalog.resolve(name)]
        except LookupError as error:
            if str(error).startswith("ambiguous"):
                raise Refused(str(error)) from None
        fix = "Start it with -I and the task's module."
        if is_shipped:
            fix = "Its code came with the run: start the worker with --allow-pickle to trust that."
        hint = "" if is_shipped else did_you_mean(name, self._catalog.names())
        raise Refused(f"this worker does not know the task {task_name(name)!r}.{hint} {fix}")
