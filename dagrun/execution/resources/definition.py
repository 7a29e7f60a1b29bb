"""`@resource`, and the `Resource` that it makes."""

from __future__ import annotations

import functools
import inspect
import os
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from typing import IO, Any, TypeVar, overload

from dagrun.errors import UsageError
from dagrun.execution.resources import instances

T = TypeVar("T")
FileT = TypeVar("FileT", bound=IO[Any])


@overload
def resource(
    function: Callable[[], AsyncIterator[T]], /
) -> Callable[[], Coroutine[Any, Any, T]]: ...
@overload
def resource(function: Callable[[], FileT], /) -> Callable[[], FileT]: ...  # an iterator too
@overload
def resource(function: Callable[[], Iterator[T]], /) -> Callable[[], T]: ...
@overload
def resource(function: Callable[[], T], /) -> Callable[[], T]: ...
def resource(function: Callable[[], Any], /) -> Callable[[], Any]:
    """Share what a function makes among all the steps of a process: a client, a pool or a model.

        @resource
        def database() -> Iterator[Engine]:
            engine = create_engine(URL)
            yield engine
            engine.dispose()

    The first call of `database()` runs the function, and every call gives that one result. Await
    the call if the function is async. What follows a `yield` runs when the slot, the inline run
    or the program ends, newest resource first. If the function raises, the next call tries again.

    Raises `UsageError` if the function needs arguments.
    """
    if not callable(function):
        raise UsageError(f"@resource takes a function, not {function!r}.")
    made = Resource(function)
    if needed := _required_parameters(function):
        raise UsageError(
            f"resource {made.name} needs the argument {needed[0]!r}, but a resource is called "
            "with none. Give it a default, or define one resource for each value."
        )
    return made


class Resource:
    """Holds nothing that it has made, so it pickles and fingerprints alike before and after."""

    def __init__(self, function: Callable[[], Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.__wrapped__ = function
        self.name: str = getattr(function, "__qualname__", type(function).__name__)
        self.key = os.urandom(16)  # resources with one key share their instance
        self._is_async = any(map(_is_async, (function, inspect.unwrap(function))))

    def __call__(self) -> Any:
        if not self._is_async:
            return instances.get(self.key, self.name, self.__wrapped__)
        from dagrun.execution.resources import async_instances  # asyncio is slow to import

        return async_instances.get(self.key, self.name, self.__wrapped__)

    @property
    def is_importable(self) -> bool:
        module = sys.modules.get(self.__module__)
        return self.__module__ != "__main__" and getattr(module, self.name, None) is self

    def __reduce__(self) -> str | tuple[Any, ...]:
        if self.is_importable:
            return str(self.name)
        from dagrun.execution.resources.copies import key_of_copies

        # The function goes as state, so that two resources that name each other can be pickled.
        return object.__new__, (Resource,), vars(self) | {"key": key_of_copies(self)}

    def __repr__(self) -> str:
        return f"<resource {self.name}>"


def _is_async(function: object) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    try:
        # A decorator below may supply the arguments of the function that it wraps.
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # a built-in may have no signature
        return []
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty]
