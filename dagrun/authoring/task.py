"""`@task`, and the `Task` that it makes."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, Unpack, cast, overload

from dagrun.authoring.settings import (
    NO_SETTINGS,
    StepOptions,
    StepSettings,
    TaskOptions,
    describe_options,
)
from dagrun.errors import PipelineError
from dagrun.tasks.definition import BaseTask, TaskDefinition, declare, is_task
from dagrun.tasks.discovery import definition_of

P = ParamSpec("P")
R = TypeVar("R")


class Task(BaseTask, Generic[P, R]):
    """What `@task` makes of a function. Pass it to `dag.add`; calling it calls the function."""

    def __init__(self, definition: TaskDefinition, settings: StepSettings = NO_SETTINGS) -> None:
        self._definition = definition
        self._settings = settings
        self.__wrapped__: Callable[P, R] = definition.function

    @property
    def name(self) -> str:
        """What pipeline files and workers call it: `module.function`, unless it was given one."""
        return self._definition.name

    def options(self, **options: Unpack[StepOptions]) -> Task[P, R]:
        """The same task, with more options for the steps that are made from it.

        It takes those of `help(task)`, and `id` to name the step.
        """
        return Task(self._definition, self._settings.updated(options))

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> str | tuple[Any, ...]:
        definition = self._definition
        is_current = definition.namespace is getattr(
            sys.modules.get(definition.module), "__dict__", 0
        )
        if is_current and definition.is_importable and definition.attribute is self:
            return definition.qualname
        # The function goes as state, so that a task that calls itself can be pickled.
        return object.__new__, (Task,), vars(self) | {"_settings": NO_SETTINGS}

    def __repr__(self) -> str:
        return f"<Task {self.name}>"


def as_task(function: Callable[..., Any]) -> Task[..., Any]:
    """What a step calls: a task, with any decorators above it, or else a plain function."""
    if is_task(function):
        return cast("Task[..., Any]", function)
    definition = definition_of(function) or TaskDefinition(function)
    return Task(definition, getattr(definition.wraps or function, "_settings", NO_SETTINGS))


@overload
def task(function: Callable[P, R], /) -> Task[P, R]: ...
@overload
def task(
    *, name: str | None = None, **options: Unpack[TaskOptions]
) -> Callable[[Callable[P, R]], Task[P, R]]: ...
def task(
    function: Callable[..., Any] | None = None, /, *, name: str | None = None, **options: Any
) -> Any:
    """Mark a function as a task: `@task`, or `@task(retries=2)` with options for its steps.

    The function may be plain, async or a generator. `name` replaces `module.function`. Durations
    are text such as "30s", a number of seconds or a timedelta. A bad option raises `PipelineError`.
    """
    settings = NO_SETTINGS.updated(options)
    if name is not None and not (isinstance(name, str) and name and "#" not in name):
        raise PipelineError(f"{name!r} cannot name a task. Give text with no '#' in it.")

    def define(function: Callable[..., Any]) -> Task[..., Any]:
        if not callable(function):
            raise PipelineError(f"@task takes a function, not {function!r}. Did you mean name=?")
        definition = TaskDefinition(function, name, settings.options)
        declare(definition)
        made: Task[..., Any] = Task(definition, settings)
        functools.update_wrapper(made, function, updated=())
        return made

    return define if function is None else define(function)


task.__doc__ = f"{inspect.cleandoc(task.__doc__ or '')}\n\nOptions:\n{describe_options()}"
