"""Call a user's function the way that it was written to be called."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Coroutine
from contextvars import copy_context
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any
from weakref import WeakKeyDictionary

from dagrun.errors import PermanentError
from dagrun.execution import event_loop
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import classes

_converters: WeakKeyDictionary[TaskDefinition, dict[str, Callable[[Any], Any]]] = (
    WeakKeyDictionary()
)


def call(definition: TaskDefinition, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if definition.records:
        args, kwargs = _with_records(definition, args, kwargs)
    callers_loop = event_loop.enter_step()
    try:
        # In a copy, so that the context variables that a step sets do not reach the next.
        return copy_context().run(_call_to_end, definition.function, args, kwargs)
    finally:
        event_loop.leave_step(callers_loop)


def is_async(definition: TaskDefinition) -> bool:
    """Whether a call cannot block. A plain wrapper around an async function may."""
    function = definition.function
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


def begin(
    definition: TaskDefinition, args: list[Any], kwargs: dict[str, Any]
) -> Coroutine[Any, Any, Any]:
    """The coroutine that is the call of a task that `is_async`."""
    if definition.records:
        args, kwargs = _with_records(definition, args, kwargs)
    result = definition.function(*args, **kwargs)
    return _collect(result) if type(result) is AsyncGeneratorType else result


def _call_to_end(function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any]) -> Any:
    result = function(*args, **kwargs)
    if type(result) is CoroutineType:
        result = _wait_for(result)
    if type(result) is GeneratorType:
        return list(result)
    if type(result) is AsyncGeneratorType:
        return _wait_for(_collect(result))
    return result


def _with_records(
    definition: TaskDefinition, args: list[Any], kwargs: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """Where a record is annotated and plain data is given, as from YAML, build the record."""
    if (converters := _converters.get(definition)) is None:
        converters = _converters[definition] = {
            name: _converter(name, hint)
            for name, hint in definition.hints.items()
            if name != "return" and classes.records_in(hint)
        }
    if not converters or definition.signature is None:
        return args, kwargs
    bound = definition.signature.bind(*args, **kwargs)
    for name, value in bound.arguments.items():
        if convert := converters.get(name):
            match definition.signature.parameters[name].kind:
                case inspect.Parameter.VAR_POSITIONAL:
                    bound.arguments[name] = tuple(map(convert, value))
                case inspect.Parameter.VAR_KEYWORD:
                    bound.arguments[name] = {key: convert(item) for key, item in value.items()}
                case _:
                    bound.arguments[name] = convert(value)
    return list(bound.args), bound.kwargs


def _converter(name: str, hint: Any) -> Callable[[Any], Any]:
    adapters: list[Any] = []

    def convert(value: Any) -> Any:
        if value is None or classes.holds_record(value):
            return value
        import pydantic

        try:
            if not adapters:
                adapters.append(pydantic.TypeAdapter(hint))
            return adapters[0].validate_python(value)
        except pydantic.PydanticUserError:  # a field's type is one that pydantic cannot build
            return value
        except pydantic.ValidationError as error:
            faults = "; ".join(
                f"{'.'.join(map(str, (name, *fault['loc'])))}: {fault['msg']}"
                for fault in error.errors()[:10]
            )
            raise PermanentError(f"an argument does not fit its annotation: {faults}") from None

    return convert


async def _collect(generator: Any) -> list[Any]:
    return [item async for item in generator]


def _wait_for(coroutine: Coroutine[Any, Any, Any]) -> Any:
    from dagrun.execution import awaiting  # it imports asyncio, which is slow

    return awaiting.run(coroutine)
