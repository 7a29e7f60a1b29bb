"""`@task`, and the registry of the tasks that this process has defined."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import count
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar, Unpack, overload

from dagrun.authoring.settings import NO_SETTINGS, Settings, StepOptions, TaskOptions
from dagrun.errors import PipelineError
from dagrun.model.pipeline import NO_OPTIONS, Options
from dagrun.values import classes

P = ParamSpec("P")
R = TypeVar("R")

_registry: dict[str, Definition] = {}
_closures = count(1)


class Definition:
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
        return Definition, (self.function, self.name)


class Task(Generic[P, R]):
    """A function that can be a step. Calling it calls the function."""

    def __init__(self, definition: Definition, settings: Settings = NO_SETTINGS) -> None:
        self._definition = definition
        self._settings = settings
        self.__wrapped__: Callable[P, R] = definition.function

    @property
    def name(self) -> str:
        return self._definition.name

    def options(self, **options: Unpack[StepOptions]) -> Task[P, R]:
        """The same task, with these options for the steps that are made from it."""
        return Task(self._definition, self._settings.updated(options))

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> str | tuple[Any, ...]:
        if self._definition.is_importable and hasattr(self, "__qualname__"):
            return self._definition.qualname
        # The function goes as state, so that a task that calls itself can be pickled.
        return object.__new__, (Task,), vars(self) | {"_settings": NO_SETTINGS}

    def __repr__(self) -> str:
        return f"<Task {self.name}>"


@overload
def task(function: Callable[P, R], /) -> Task[P, R]: ...
@overload
def task(
    *, name: str | None = None, **options: Unpack[TaskOptions]
) -> Callable[[Callable[P, R]], Task[P, R]]: ...
def task(
    function: Callable[..., Any] | None = None, /, *, name: str | None = None, **options: Any
) -> Any:
    """Mark a plain or async function as a task, with default options for its steps."""
    settings = NO_SETTINGS.updated(options)
    if name is not None and not (isinstance(name, str) and name and "#" not in name):
        raise PipelineError(f"{name!r} cannot name a task. Give text with no '#' in it.")

    def define(function: Callable[..., Any]) -> Task[..., Any]:
        if not callable(function):
            raise PipelineError(f"@task takes a function, not {function!r}. Did you mean name=?")
        definition = Definition(function, name, settings.options)
        if not definition.is_closure:
            _registry[definition.name] = definition
        made: Task[..., Any] = Task(definition, settings)
        functools.update_wrapper(made, function, updated=())
        return made

    return define if function is None else define(function)


def registered(preferring: Iterable[ModuleType] = ()) -> dict[str, Definition]:
    """Every task defined so far. One that these modules hold hides others of its bare name."""
    found = (item for module in preferring for item in vars(module).values())
    own = {item.name: item._definition for item in found if isinstance(item, Task)}
    modules = {definition.module for definition in own.values()}
    hidden = {name.rpartition(".")[2] for name in own}
    return {
        name: definition
        for name, definition in _registry.items()
        if name.rpartition(".")[2] not in hidden or definition.module in modules
    } | own
