"""The tasks that a worker was started with, or that an inline run has."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping, Sequence
from typing import ClassVar

from dagrun import extensions
from dagrun.errors import Refused, did_you_mean
from dagrun.model.actions import task_name
from dagrun.model.options import Options
from dagrun.tasks import modules, standard
from dagrun.tasks.catalog import Catalog
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.discovery import find_tasks
from dagrun.tasks.project import Project, check_imports
from dagrun.values import classes


class TaskRegistry:
    """Finds a task by its full name or its bare one, or says why this process cannot run it."""

    of_worker: ClassVar[TaskRegistry]  # what `including` has made, in a slot

    def __init__(
        self,
        tasks: Mapping[str, TaskDefinition],
        clashes: Mapping[str, str] | None = None,
        include: Sequence[str] = (),
    ) -> None:
        self.include = include
        self._tasks = tasks
        self._clashes = clashes or {}
        self._catalog = Catalog(dict.fromkeys(tasks), clashes=clashes)
        for definition in tasks.values():
            classes.introduce(definition.records)

    @classmethod
    def including(cls, specs: Sequence[str]) -> TaskRegistry:
        include = [modules.absolute(spec) for spec in specs]
        if len(include) > 1:
            check_imports(Project.here(include))
        found = find_tasks([modules.include(spec) for spec in specs])
        cls.of_worker = cls(found.by_name, found.clashes, include)
        return cls.of_worker

    def names(self, *, with_extensions: bool) -> set[str]:
        return self._catalog.names() | set(extensions.tasks() if with_extensions else ())

    def options(self) -> dict[str, Options]:
        return {name: definition.options for name, definition in self._tasks.items()}

    def find(self, name: str, *, is_shipped: bool = False) -> TaskDefinition:
        if name in self._tasks and name not in self._clashes:
            return self._tasks[name]
        if path := extensions.tasks().get(name):
            found: TaskDefinition = pkgutil.resolve_name(path)._definition
            return found
        if function := standard.find(name):
            return TaskDefinition(function, name)
        try:
            return self._tasks[self._catalog.resolve(name)]
        except LookupError as error:
            if str(error).startswith("ambiguous"):
                raise Refused(str(error)) from None
        fix = "Start it with -I and the task's module."
        if self.include:
            fix += " If its modules have been edited, restart it."
        if is_shipped:
            fix = (
                "It runs only functions marked with @task, in the modules that it includes with "
                "-I: mark this one, or call it from one that is. Or start the worker with "
                "--allow-pickle, to trust the code that came with the run."
            )
        hint = "" if is_shipped else did_you_mean(name, self._catalog.names())
        raise Refused(f"this worker does not know the task {task_name(name)!r}.{hint} {fix}")


TaskRegistry.of_worker = TaskRegistry({})
